"""A whole job of either format through the roles, in this process, as the tasks would take it."""

import math

from gkr_hnd.crypto.errors import Unavailable
from gkr_hnd.protocol import chain
from gkr_hnd.protocol.job import SegmentJob
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.evaluator import Evaluator
from gkr_hnd.workers.home.pace import Pace
from gkr_hnd.workers.home.progress import Progress
from gkr_hnd.workers.prover import Prover
from gkr_hnd.workers.verifier import Asking, Verifier


class Blobs(dict):
    """Stands in for Redis, and for a party's cache of memories."""

    def keep(self, blob):
        self[blob.digest] = blob

    def load(self, digest, limit):
        if digest not in self or len(self[digest].data) > limit:
            raise Unavailable("no such blob")
        return self[digest]


class Runner:
    """A cheater overrides one method. `keys` are by role, and `weights` gives a stage's."""

    def __init__(self, keys, weights):
        self.keys, self.weights, self.blobs = keys, weights, Blobs()
        self.memories = {"prover": Blobs(), "evaluator": Blobs()}
        self.prover = Prover(keys["prover"], weights, self.memories["prover"])
        self.verifier = Verifier(keys["verifier"])
        self.evaluator = Evaluator(keys["evaluator"], [keys["verifier"].public])
        self.pace, self.budget = Pace(), math.inf

    def segment(self, job, course):
        return self.pace.segment(job, course, self.budget)

    def unit(self, job, progress):
        if not job.segmented:
            return job
        course = progress.course
        signed = Signed.by(self.keys["client"], self.segment(job, course))
        return SegmentJob(job, signed, course.sequence(job)[: course.rows])

    def runs(self, unit):
        rows, boundary, drafted = (
            self.prover.draft(unit) if unit.given else (unit.request.rows, self.blobs[unit.input], iter(()))
        )
        for stage in unit.stages:
            run = None if stage == unit.stages[0] else next(drafted, None)
            supplied = self.blobs.get(unit.corrections(stage))
            yield (run := run or self.prover.execute(unit, stage, rows, boundary, supplied))
            boundary = run.execution.output

    def prove(self, run):
        """The witness, and the proof sealed to the verifier."""
        witness, notes = self.prover.publish(run)
        return witness, self.prover.prove(run.job, run.stage.name, notes, self.blobs.keep)

    def decide(self, run):
        unit, stage, (witness, sealed) = run.job, run.stage.name, self.prove(run)
        self.blobs.keep(run.execution.output)
        if isinstance(decision := self.verifier.verify(unit, stage, sealed), Asking):
            memories = self.memories["evaluator"]
            response = self.evaluator.evaluate(unit.model, decision.query, lambda *_: witness, memories)
            decision = self.verifier.settle(unit, stage, decision.pending, response)
        chain.open_decision(unit, stage, decision)
        return decision

    def step(self, job, progress):
        """With one more segment accepted, or the whole of a job that has none."""
        decisions = list(map(self.decide, self.runs(unit := self.unit(job, progress))))
        return self.verifier.compose(unit, progress, decisions, lambda _, *blob: self.blobs.load(*blob))

    def finish(self, order, progress=None):
        """The last `Progress`. Raises the first rejection."""
        job, progress = order.job, progress or Progress()
        for blob in order.blobs:
            self.blobs.keep(blob)
        while not progress.course.done(job):
            progress = self.step(job, progress)
        return progress

    def run(self, order, progress=None):
        """The signed receipt and the output's blob."""
        job, progress = order.job, self.finish(order, progress)
        if job.given:
            return self.verifier.receipt(job, progress), token_boundary(progress.course.new)
        last = chain.open_decision(job, job.stages[-1], progress.parts[-1].decisions[-1])
        return self.verifier.receipt(job, progress), self.blobs[last.statement.output]
