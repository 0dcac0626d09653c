"""Every role in one process, with no broker: the harness for tests of the protocol.

A cheater is a subclass of `Parties` that overrides one step, or a test that calls the steps itself.
"""

import json
import random
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from safetensors.numpy import load_file

import gkr_hnd.pipeline
from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.errors import Foreign, Rejected
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.protocol import audit, chain
from gkr_hnd.protocol.families import Config
from gkr_hnd.protocol.families.hnd import Hnd
from gkr_hnd.protocol.registration import Model, Weights, stage_tensors
from gkr_hnd.protocol.wire.messages import Assignment
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import registrar, requester
from gkr_hnd.workers.evaluator import Evaluator
from gkr_hnd.workers.home.progress import Progress
from gkr_hnd.workers.home.weights import as_matrix
from gkr_hnd.workers.prover import Prover
from gkr_hnd.workers.verifier import Asking, Verifier

VECTORS = Path(__file__).parents[1] / "vectors"
HND_TINY = Path(gkr_hnd.pipeline.__file__).parent / "models" / "hnd-tiny"
ROLES = ("registrar", "client", "verifier", "prover", "evaluator")
KEYS = {role: SecretKey(role.encode().ljust(32)) for role in ROLES}


@cache
def parameters():
    """Enough for tiles of 32×32, and so for hnd-tiny."""
    with patch("secrets.randbelow", random.Random(0).randrange):
        return Parameters.generate(10)


def small_hnd(width=6, heads=2, d_ff=10, blocks=3, vocabulary=0, context=0):
    return Hnd(width, blocks, vocabulary, context, heads, d_ff, 1e-5, 1e-5)


def random_checkpoint(family, seed=0):
    """Tensors by checkpoint key, shaped as they are stored."""
    rng = np.random.default_rng(seed)
    tensors = [tensor for stage in stage_tensors(family).values() for tensor in stage.values()]
    return {t.key: rng.normal(0, 0.5, t.shape[::-1] if t.transposed else t.shape) for t in tensors}


def random_input(family, rows=3, seed=0):
    return np.random.default_rng(seed).normal(0, 1, (rows, family.width))


def random_corrections(family, rows=3, seed=0):
    rng, shapes = np.random.default_rng(seed), family.corrections()
    return {name: rng.uniform(0.2, 1, (family.blocks, rows, *shape)) for name, shape in shapes.items()}


def hnd_tiny():
    """Its family and its checkpoint."""
    config = Config(json.loads((HND_TINY / "config.json").read_text()))
    return Hnd.from_config(config), load_file(HND_TINY / "model.safetensors")


@contextmanager
def rejected(reason, block=None, step=None, kind=Rejected):
    """Expects a verdict for this reason, and at this block and step if they are given."""
    with pytest.raises(Rejected) as caught:
        yield
    error = caught.value
    found = (type(error), error.reason, block and error.block, step and error.step)
    assert found == (kind, reason, block, step), repr(error)


def dropped(reason):
    """Expects a message to be refused as the broker's doing, with no verdict on anybody."""
    return rejected(reason, kind=Foreign)


def in_format_1(key, model, source):
    """What the first release registered for this checkpoint, given format 2's registration with ML-KZG."""
    read = (
        source.read(t.key).T if t.transposed else source.read(t.key)
        for stage in stage_tensors(source.family).values()
        for t in stage.values()
    )
    labels = [digest("tensor", np.ascontiguousarray(values, "<f8").data) for values in read]
    old = replace(model.registration, registrar=key.public, source=digest("source", *labels), language=None)
    return Model(Signed.by(key, old))


class Composing(Verifier):
    def conclude(self, job, decisions, output=None):
        """The receipt of a job of format 1. Of a generation it takes the last boundary."""
        return self.receipt(job, self.compose(job, Progress(), decisions, lambda *_: output))


class Parties:
    """`commitment` is for format 2. Format 1's job is one chain of stages, which the methods here take."""

    def __init__(self, source, fraction_bits=20, relation="fixed", tile=None, commitment=None):
        self.keys = dict(KEYS)
        key, kept = self.keys["registrar"], {}
        self.parameters = None if commitment == "pedersen" else parameters()
        self.model = model = registrar.register(
            key,
            self.parameters,
            source,
            lambda *at: kept.update({at[:2]: at[2]}),
            fraction_bits,
            relation,
            tile=tile,
        )
        self.matrices = {  # by stage, then by name
            stage.name: {
                name: as_matrix(stage, name, kept[at.origin].stored) for name, at in stage.held.items()
            }
            for stage in model.stages.values()
        }
        if not commitment:
            self.model = in_format_1(key, model, source)
            for held in self.matrices.values():
                held.update(
                    {name: Matrix(np.ascontiguousarray(matrix.values)) for name, matrix in held.items()}
                )
        self.prover = Prover(self.keys["prover"], self.weights)
        self.verifier = Composing(self.keys["verifier"])
        self.evaluator = Evaluator(self.keys["evaluator"], [self.keys["verifier"].public])
        self.trust = audit.Trust(*({self.keys[role].public} for role in ("registrar", "client", "evaluator")))
        self.terms = requester.Terms(
            self.keys["verifier"].public,
            2**33,
            lambda stage: Assignment(stage, self.keys["prover"].public, (self.keys["evaluator"].public,)),
            lambda prover, evaluator: False,
        )

    @classmethod
    def of(cls, family, checkpoint, **options):
        return cls(registrar.Source(family, checkpoint.__getitem__), **options)

    @classmethod
    def random(cls, family=None, seed=0, **options):
        family = family or small_hnd()
        return cls.of(family, random_checkpoint(family, seed), **options)

    def weights(self, stage):
        return Weights(self.matrices[stage.name], self.parameters)

    def order(self, x, corrections=None):
        return requester.order_inference(self.keys["client"], self.model, self.terms, x, corrections)

    def execute(self, order, stage, boundary, rows=None):
        supplied = {blob.digest: blob for blob in order.blobs}.get(order.job.corrections(stage))
        return self.prover.execute(order.job, stage, rows or order.job.request.rows, boundary, supplied)

    def prove(self, run):
        """The witness, and the proof sealed to the verifier."""
        witness, notes = self.prover.publish(run)
        return witness, self.prover.prove(run.job, run.stage.name, notes)

    def evaluate(self, query, witness):
        return self.evaluator.evaluate(self.model, query, lambda digest, limit: witness)

    def decide(self, job, stage, witness, sealed):
        """The verifier's signed decision."""
        asking = self.verifier.verify(job, stage, sealed)
        if not isinstance(asking, Asking):
            return asking
        return self.verifier.settle(job, stage, asking.pending, self.evaluate(asking.query, witness))

    def decisions(self, order):
        """Every stage's decision, and every boundary. Raises the first rejection."""
        generation = order.job.request.generation
        rows, first = self.prover.draft(order.job)[:2] if generation else (None, order.blobs[0])
        decisions, boundaries = [], [first]
        for stage in order.job.stages:
            run = self.execute(order, stage, boundaries[-1], rows)
            boundaries.append(run.execution.output)
            decisions.append(self.decide(order.job, stage, *self.prove(run)))
            chain.open_decision(order.job, stage, decisions[-1])
        return decisions, boundaries

    def run(self, order):
        """The signed receipt and the accepted output, or `Rejected`."""
        decisions, boundaries = self.decisions(order)
        receipt = self.verifier.conclude(order.job, decisions, boundaries[-1])
        return receipt, requester.accept(order.job, receipt, boundaries[-1])

    def audit(self, receipt):
        return audit.audit(receipt, lambda model_id: self.model, self.trust)
