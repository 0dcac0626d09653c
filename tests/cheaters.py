"""Parties that lie. Every lie is signed by the right key, so that no signature check can mask another."""

import struct
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from types import SimpleNamespace
from unittest.mock import patch

from parties import Parties, random_corrections, random_input, small_hnd

from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.keys import SecretKey, seal
from gkr_hnd.crypto.limbs import to_limbs
from gkr_hnd.crypto.matrix import Matrix
from gkr_hnd.crypto.multilinear import eq_table
from gkr_hnd.crypto.tables import evaluate
from gkr_hnd.protocol import chain, tensors
from gkr_hnd.protocol.architectures.hnd import Hnd
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.messages import Proof
from gkr_hnd.protocol.ops import Execute
from gkr_hnd.protocol.relations import products
from gkr_hnd.protocol.relations.products import ProductArgument
from gkr_hnd.protocol.signed import Signed
from gkr_hnd.workers.prover import Prover

BLOCKS = [str(index) for index in range(small_hnd().blocks)]
STRANGER = SecretKey(b"s" * 32)


def flipped(data, at=0):
    changed = bytearray(data)
    changed[at] ^= 1
    return bytes(changed)


def bumped(scalars, at=0, by=1):
    return (*scalars[:at], (scalars[at] + by) % P, *scalars[at + 1 :])


def resigned(key, kind, signed, /, **changes):
    return Signed.by(key, replace(kind.decode(signed.body), **changes))


def badly_signed(signed):
    return replace(signed, signature=flipped(signed.signature))


def tables_of(blob):
    reader, tables, at = tensors.Reader(blob), [], 0
    while at < len(blob.data):
        rows, columns, width = struct.unpack_from("<IIB", blob.data, at)
        tables.append(reader.integers(rows, columns))
        at += 9 + rows * columns * width
    return tables


def nudged(blob, table=0):
    """The same tables, but for the lowest bit of one value."""
    tables = tables_of(blob)
    tables[table][-1, -1] ^= 1
    return tensors.encode(tables)


@contextmanager
def executing_with(**overrides):
    """Replaces operations for the prover alone. An override takes the honest operation first."""
    honest = Hnd.block

    def block(architecture, ops, *arguments):
        if isinstance(ops, Execute):
            for name, override in overrides.items():
                setattr(ops, name, partial(override, getattr(ops, name)))
        return honest(architecture, ops, *arguments)

    with patch.object(Hnd, "block", block):
        yield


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

    @cached_property
    def receipt(self):
        return self.parties.verifier.compose(self.job, self.decisions)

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
            "rows": self.job.request.rows,
            "boundary": self.boundaries[int(block)],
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
        decisions[int(block)] = decision
        return chain.compose(self.job, decisions)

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

    def prover_with_other(self, name):
        """A prover in whose copy of each matrix `name` one weight is off by one unit."""

        def weights(stage):
            honest = self.parties.weights(stage)
            values = honest.matrices[name].values.copy()
            values[-1, -1] += 1
            return honest._replace(matrices={**honest.matrices, name: Matrix(values)})

        return Prover(self.keys["prover"], weights)


def argument_of(proof):
    return ProductArgument.decode(Proof.decode(proof.body).argument)


def claiming(run, witness=None, output=None):
    """The run as a prover reports it who swaps its witness or its output, and proves the rest honestly."""
    honest = run.execution
    lie = SimpleNamespace(
        output=output or honest.output, witness=lambda: witness or honest.witness(), notes=honest.notes
    )
    return replace(run, execution=lie)


@cache
def scene(policy="derived"):
    parties, architecture = Parties.random(), small_hnd()
    supplied = random_corrections(architecture) if policy == "supplied" else None
    return Scene(parties, parties.order(random_input(architecture), supplied))
