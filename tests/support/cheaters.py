"""Parties that lie. Every lie is signed by the right key, so that no signature check can mask another."""

import math
import random
import struct
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from types import SimpleNamespace
from unittest.mock import patch

from gkr_hnd.crypto.exact.limbs import to_limbs
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.exact.tables import evaluate
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.hashing import Blob, digest
from gkr_hnd.crypto.keys import SecretKey, seal
from gkr_hnd.crypto.multilinear import eq_table
from gkr_hnd.crypto.transcript import Transcript
from gkr_hnd.protocol import chain, verdict
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model.ops import Execute
from gkr_hnd.protocol.relations import fixed, products
from gkr_hnd.protocol.relations.field import GkrArgument
from gkr_hnd.protocol.relations.products import ProductArgument
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decision, Decoding, Proof, Receipt
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.prover import Prover
from support.generating import order_text, small_gpt2
from support.parties import Parties, random_corrections, random_input, small_hnd

BLOCKS = [str(index) for index in range(small_hnd().blocks)]
KINDS = ("derived", "supplied", "field", "generation")
STRANGER = SecretKey(b"s" * 32)
TABLE_HEADER = struct.Struct("<IIB")  # rows, columns, bytes a value


def flipped(data, at=0):
    changed = bytearray(data)
    changed[at] ^= 1
    return bytes(changed)


def bumped(scalars, at=0, by=1):
    return (*scalars[:at], (scalars[at] + by) % P, *scalars[at + 1 :])


def resigned(key, kind, signed, /, **changes):
    return Signed.by(key, replace(kind.decode(signed.body), **changes))


def signing(key, body):
    """Any bytes, whether or not they are a record."""
    return Signed(key.public, body, key.sign(digest("signature", body)))


def badly_signed(signed):
    return replace(signed, signature=flipped(signed.signature))


def parts_of(blob):
    """The bytes of each table."""
    data, parts = bytes(blob.data), []
    while data:
        size = TABLE_HEADER.size + math.prod(TABLE_HEADER.unpack_from(data))
        parts.append(data[:size])
        data = data[size:]
    return parts


def table_of(part):
    *shape, width = TABLE_HEADER.unpack_from(part)
    return (tensors.decode_scalars if width == 32 else tensors.decode)(Blob(part), *shape)


def tables_of(blob):
    return list(map(table_of, parts_of(blob)))


def blob_of(tables):
    blobs = (tensors.encode_scalars(t % P) if t.dtype == object else tensors.encode([t]) for t in tables)
    return Blob(b"".join(blob.data for blob in blobs))


def nudged(blob, table=0):
    """The same tables, but for the lowest bit of one value."""
    tables = tables_of(blob)
    tables[table][-1, -1] ^= 1
    return blob_of(tables)


@contextmanager
def executing_with(**overrides):
    """Replaces operations for the prover alone. An override takes the honest operation first."""
    honest = fixed.run

    def run(stage, ops, *arguments):
        if isinstance(ops, Execute):
            for name, override in overrides.items():
                setattr(ops, name, partial(override, getattr(ops, name)))
        return honest(stage, ops, *arguments)

    with patch.object(fixed, "run", run):
        yield


@contextmanager
def challenges(**rigged):
    """Yields the last challenge drawn under each label. Those in `rigged` get that value, for every party."""
    drawn, honest = {}, Transcript.challenge

    def challenge(transcript, label):
        drawn[label] = rigged.get(label, honest(transcript, label))
        return drawn[label]

    with patch.object(Transcript, "challenge", challenge):
        yield drawn


@contextmanager
def standing_by_accumulators():
    """An honest prover derives each y_i from its factors, so they fit. This one reads its accumulators."""
    honest, claims = products.fold_witness, []

    def fold_witness(layout, statement, recorded):
        challenges = products._Challenges(layout, statement)
        row, column = (to_limbs(eq_table(point)) for point in (challenges.row, challenges.column))
        claims.extend(evaluate([(product.result, column) for product in recorded], row))
        return honest(layout, statement, recorded)

    with patch.multiple(products, fold_witness=fold_witness, results=lambda factors: tuple(claims)):
        yield


class Scene:
    """An honest job that has run, and the means to do any step of it again, dishonestly."""

    def __init__(self, parties, order):
        self.parties, self.keys, self.order, self.job = parties, parties.keys, order, order.job
        self.decisions, self.boundaries = parties.decisions(order)
        self.index, self.rows = self.job.stages.index, len(tables_of(self.boundaries[0])[0])
        generated = self.job.request.generation
        self.tokens = tuple(tables_of(self.boundaries[-1])[0].ravel().tolist()) if generated else ()

    @cached_property
    def receipt(self):
        return self.parties.verifier.conclude(self.job, self.decisions, self.boundaries[-1])

    def decision(self, block):
        return Decision.decode(self.decisions[self.index(block)].body)

    def job_with(self, **changes):
        signed = Signed.by(self.keys["client"], replace(self.job.request, **changes))
        return Job(signed, self.job.model, [signed.key])

    def but(self, **changes):
        """The same work under another request."""
        return Scene(self.parties, self.order._replace(job=self.job_with(**changes)))

    @cached_property
    def twin(self):
        """Another job, which differs in nothing but its nonce."""
        return self.but(nonce=flipped(self.job.request.nonce))

    def supplied(self, block):
        return {blob.digest: blob for blob in self.order.blobs}.get(self.job.corrections(block))

    def execute(self, block, prover=None, **changes):
        honest = {
            "rows": self.rows,
            "boundary": self.boundaries[self.index(block)],
            "supplied": self.supplied(block),
        }
        return (prover or self.parties.prover).execute(self.job, block, **honest | changes)

    def prove(self, run, prover=None):
        """The witness and the signed proof, taken out of its box."""
        prover = prover or self.parties.prover
        with standing_by_accumulators():
            witness, notes = prover.publish(run)
            sealed = prover.prove(self.job, run.stage.name, notes)
        return witness, Signed.decode(self.keys["verifier"].unseal(sealed))

    def seal(self, proof):
        return seal(self.keys["verifier"].public, proof.encode())

    def ask(self, block):
        """The honest witness, and the verifier's query with what it keeps."""
        witness, sealed = self.parties.prove(self.execute(block))
        return witness, self.parties.verifier.verify(self.job, block, sealed)

    def decide(self, block, witness, proof):
        return self.parties.decide(self.job, block, witness, self.seal(proof))

    def compose(self, block, decision):
        """The job's fate with this decision in the honest one's place."""
        decisions = list(self.decisions)
        decisions[self.index(block)] = decision
        return chain.compose(self.job, decisions, self.tokens)

    def receipt_with(self, block, decision):
        """The receipt of a verifier who composes this decision unchecked."""
        decisions = list(self.decisions)
        decisions[self.index(block)] = decision
        history = digest("history", self.job.root)
        for signed in decisions:
            history = digest("history", history, Decision.decode(signed.body).link or b"")
        return Signed.by(
            self.keys["verifier"], Receipt(self.job.signed, tuple(decisions), history, self.tokens)
        )

    def vouched_for(self, block, **evidence):
        """The receipt of a verifier who accepts this proof or response unchecked."""
        decision = replace(self.decision(block), **evidence)
        link = verdict.link(self.job, Proof.decode(decision.proof.body), decision.response)
        return self.receipt_with(block, Signed.by(self.keys["verifier"], replace(decision, link=link)))

    def submit(self, block, witness, proof):
        return self.compose(block, self.decide(block, witness, proof))

    def finish(self, run, prover=None):
        return self.submit(run.stage.name, *self.prove(run, prover))

    def restated(self, proof, **changes):
        statement = replace(Proof.decode(proof.body).statement, **changes)
        return resigned(self.keys["prover"], Proof, proof, statement=statement)

    def reargued(self, proof, **changes):
        argument = replace(argument_of(proof), **changes).encode()
        return resigned(self.keys["prover"], Proof, proof, argument=argument)

    def prover_with(self, *errors):
        """A prover whose copy of the weights is off by each (matrix, cell, amount), in every stage."""

        def weights(stage):
            honest = self.parties.weights(stage)
            values = {name: matrix.values.copy() for name, matrix in honest.matrices.items()}
            for name, cell, amount in errors:
                values[name][cell] += amount
            return honest._replace(matrices={name: Matrix(matrix) for name, matrix in values.items()})

        return Prover(self.keys["prover"], weights)

    def prover_with_other(self, name):
        return self.prover_with((name, (-1, -1), 1))


def argument_of(proof):
    data = Proof.decode(proof.body).argument
    return (GkrArgument if GkrArgument.tag.encode() in data[:32] else ProductArgument).decode(data)


def claiming(run, witness=None, output=None):
    """The run as a prover reports it who swaps its witness or its output, and proves the rest honestly."""
    honest = run.execution
    lie = SimpleNamespace(
        output=output or honest.output, witness=lambda: witness or honest.witness(), notes=honest.notes
    )
    return replace(run, execution=lie)


@cache
def parties_of(kind, seed=0):
    """`seed` chooses the weights."""
    if kind == "generation":
        family = small_gpt2(n_embd=6, n_layer=1, n_positions=8, vocab_size=7)
    else:
        family = small_hnd(blocks=2) if kind == "field" else small_hnd()
    return Parties.random(family, seed, relation="field" if kind == "field" else "fixed")


@cache
def scene(kind="derived", seed=0):
    """One of `KINDS` of job. `seed` chooses the input."""
    parties = parties_of("derived" if kind == "supplied" else kind)
    family = parties.model.family
    with patch("secrets.token_bytes", random.Random(seed).randbytes):
        if kind == "generation":
            order = order_text(parties, [1 + seed, 4], 3, Decoding(2.0, 5, 0.9, seed))
        else:
            supplied = None if kind == "derived" else random_corrections(family, seed=seed)
            order = parties.order(random_input(family, seed=seed), supplied)
    return Scene(parties, order)
