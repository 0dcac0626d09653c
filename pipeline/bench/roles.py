"""Each role's work on one block, in this process and on one thread, beside a replay of that block."""

import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from gkr_hnd.crypto.exact.matrix import Floats
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol import chain
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers import requester
from gkr_hnd.workers.evaluator import Evaluator
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.prover import Prover
from gkr_hnd.workers.verifier import Asking, Verifier

from .models import random_input
from .replay import replayer
from .timing import Figures, Stopwatch, summary

Meter = Callable[[str], AbstractContextManager[None]]

# What is reported, and the steps that make it up.
ROLES = {
    "execute": ["execute"],
    "prove": ["publish", "prove"],
    "verifier": ["verify", "settle"],
    "evaluator": ["evaluate"],
    "checking": ["verify", "settle", "evaluate"],
}


class Roles:
    """One job, taken through the same role objects that the tasks call."""

    def __init__(
        self, home: Home, model: Model, x: Floats, corrections: Mapping[str, ArrayLike] | None = None
    ):
        verifier, assignments = home.key(Role.VERIFIER), Assignments(home, model)
        terms = requester.Terms(verifier.public, 2**33, assignments.__getitem__, assignments.same_party)
        self.order = requester.order_inference(home.key(Role.CLIENT), model, terms, x, corrections)
        self._prover, self._verifier = Prover(home.key(Role.PROVER), home.models.weights), Verifier(verifier)
        self._evaluator = Evaluator(home.key(Role.EVALUATOR), [verifier.public])
        self.bytes: dict[str, int] = {}

    def block(self, stage: str, boundary: Blob, meter: Meter) -> Blob:
        """The block's output. Raises unless the block is accepted."""
        job = self.order.job
        supplied = {blob.digest: blob for blob in self.order.blobs}.get(job.corrections(stage) or b"")
        with meter("execute"):
            run = self._prover.execute(job, stage, job.request.rows, boundary, supplied)
        with meter("publish"):
            witness, notes = self._prover.publish(run)
        output = run.execution.output
        del run
        with meter("prove"):
            proof = self._prover.prove(job, stage, notes)
        with meter("verify"):
            asking = self._verifier.verify(job, stage, proof)
        if not isinstance(asking, Asking):
            raise RuntimeError("an honest proof was rejected")
        with meter("evaluate"):
            # A new Blob, so that the evaluator pays for hashing the witness, as it does in a job.
            response = self._evaluator.evaluate(job.model, asking.query, lambda *_: Blob(witness.data))
        with meter("settle"):
            decision = self._verifier.settle(job, stage, asking.pending, response)
        chain.open_decision(job, stage, decision)
        sizes = {"proof": proof, "witness": witness.data, "notes": notes, "boundary": output.data}
        self.bytes = {name: len(data) for name, data in sizes.items()}
        return output

    def chain(self, meter: Meter) -> int:
        """Every block in turn. Gives the bytes of all their proofs."""
        boundary, size = self.order.blobs[0], 0
        for stage in self.order.job.stages:
            boundary = self.block(stage, boundary, meter)
            size += self.bytes["proof"]
        return size


def measure_block(home: Home, model: Model, rows: int, seconds: float) -> Figures:
    """Block 0, at least three times and for about `seconds`, after a run that warms up and traces memory."""
    x = random_input(rows, model.family.width)
    roles, replay, watch = Roles(home, model, x), replayer(home, model.stages["0"]), Stopwatch()
    with threadpool_limits(1):
        (first := Roles(home, model, x[:1])).block("0", first.order.blobs[0], Stopwatch())  # loads tables
        roles.block("0", roles.order.blobs[0], peaks := _Peaks())
        deadline = time.monotonic() + seconds
        while len(laps := watch.laps["replay"]) < 3 or time.monotonic() < deadline:
            if not laps or laps[-1] < 0.5:
                replay(x)  # a short replay is given a warm cache; the roles are not
            with watch("replay"):
                replay(x)
            roles.block("0", roles.order.blobs[0], watch)
    times = {"replay": watch.laps["replay"]} | {role: watch.sum(*steps) for role, steps in ROLES.items()}
    base = statistics.median(times["replay"])
    return {
        "tokens": rows,
        "runs": len(times["replay"]),
        "seconds": {role: summary(laps) for role, laps in times.items()},
        "ratio": {role: round(statistics.median(times[role]) / base, 4) for role in ROLES},
        "steps": {step: round(statistics.median(laps), 6) for step, laps in watch.laps.items()},
        "bytes": roles.bytes,
        "peak_bytes": {role: max(peaks.bytes[step] for step in steps) for role, steps in ROLES.items()},
    }


class _Peaks:
    """The most memory that each step allocates, apart from the weights."""

    def __init__(self) -> None:
        self.bytes: dict[str, int] = {}

    @contextmanager
    def __call__(self, step: str) -> Iterator[None]:
        tracemalloc.start()
        try:
            yield
            self.bytes[step] = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
