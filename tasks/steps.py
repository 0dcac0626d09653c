"""The steps of one stage. Each fetches what its role needs, calls the role, and sends the next step.

A step that is delivered again sends the result that it remembers, so one repeated `execute` of the first
stage walks the whole job and redoes only what was lost.
"""

import time
from dataclasses import replace
from itertools import takewhile

from gkr_hnd.crypto.errors import BadInput, Foreign, Rejected, Unavailable
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol import chain
from gkr_hnd.protocol.model import corrections
from gkr_hnd.protocol.registration import EMBED
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.limits import MAX_REGISTRATION_BYTES
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.evaluator import Evaluator
from gkr_hnd.workers.prover import Prover, Run
from gkr_hnd.workers.verifier import Asking, Verifier

from .broker.message import Boundary, Step
from .broker.store import Memo
from .delivery import Delivery
from .pasts import Pasts

_SLOWEST_EVALUATOR = 20e6  # bytes of witness a second


def execute(task: Delivery) -> str:
    job, store = task.job, task.store
    if _repeat_execute(task):
        return "repeated"
    given, family, supplied = Boundary.decode(task.payload), job.model.family, None
    if given.rows not in job.rows:
        raise BadInput(f"block {task.stage} was sent {given.rows} tokens, which the request does not allow")
    boundary = task.get(task.sender, given.blob, tensors.largest_size(given.rows, family.width))
    if digest := job.corrections(task.stage):
        limit = tensors.largest_size(given.rows, corrections.width(family))
        supplied = task.get(job.request.verifier, digest, limit)
    prover = Prover(store.key, task.site.home.models.weights, Pasts(task))
    try:
        rows, boundary, drafted = prover.draft(job) if task.stage == EMBED else (given.rows, boundary, ())
        run: Run | None = prover.execute(job, task.stage, rows, boundary, supplied)
    except Rejected as error:
        raise BadInput(f"the input that block {task.stage} was sent is unusable: {error.detail}") from None
    # The draft has run the later stages already. Those that are this prover's need not run again.
    own = takewhile(lambda run: job.assignment(run.stage.name).prover == store.key.public, drafted)
    size = 0
    while run:
        following = next(own, None)
        output, published = _publish(replace(task, stage=run.stage.name), prover, run, not following)
        task, run, size = replace(task, payload=output), following, size + published
    return f"executed {rows} tokens; the witness has {size:,} bytes"


def prove(task: Delivery) -> str:
    job, store = task.job, task.store
    if (memo := _recall(task)) and all(store.holds(job, hint) for hint in memo.values[2:]):
        proof = memo.values[1]
    else:
        notes, memo = task.get(task.sender, task.payload, MAX_REGISTRATION_BYTES), None
        hints: list[Blob] = []
        proof = Prover(store.key, task.site.home.models.weights).prove(
            job, task.stage, bytes(notes.data), hints.append
        )
        for hint in hints:
            store.put(job, hint)
        _remember(task, proof, *(hint.digest for hint in hints))
    task.send(Step.VERIFY, job.request.verifier, proof, repeat=bool(memo))
    return "repeated" if memo else f"proved in {len(proof):,} bytes"


def verify(task: Delivery) -> str:
    job = task.job
    if not (memo := (known := _recall(task))):
        outcome = Verifier(task.store.key).verify(job, task.stage, task.payload)
        if not isinstance(outcome, Asking):
            return _announce(task, outcome)
        memo = _remember(task, *outcome)
    # Each time the deadline passes in silence, one more of the request's evaluators is asked.
    stage, choice = job.model.stages[task.stage], job.choice(task.stage)
    size = relation_of(job.model).witness_size(stage, job.rows[-1], choice, job.start)
    deadline = task.site.home.settings.evaluator_deadline + size / _SLOWEST_EVALUATOR
    waited = max(0, abs(time.time() - memo.time) - 1)  # the memo may be by a host whose clock is ahead
    for evaluator in job.assignment(task.stage).evaluators[: 1 + int(waited / deadline)]:
        task.send(Step.EVALUATE, evaluator, memo.values[1], repeat=bool(known))
    return "repeated" if known else "the proof holds"


def evaluate(task: Delivery) -> str:
    if memo := _recall(task):
        response = memo.values[1]
    else:
        sizes, pasts = [], Pasts(task)

        def fetch(digest: bytes, limit: int) -> Blob:
            sizes.append(
                len((witness := task.get(task.job.assignment(task.stage).prover, digest, limit)).data)
            )
            return witness

        response = Evaluator(task.store.key, [task.sender]).evaluate(
            task.job.model, task.payload, fetch, pasts
        )
        task.store.count(task.job, task.stage, sum(sizes) + pasts.fetched)
        _remember(task, response)
    task.send(Step.SETTLE, task.sender, response, repeat=bool(memo))
    return "repeated" if memo else "answered"


def settle(task: Delivery) -> str:
    # A verdict is kept and repeated, so that a lost rejection is not replaced by a second opinion.
    if not (verdict := task.store.recall(task.job, task.slot)):
        if not (memo := task.store.recall(task.job, Step.VERIFY.slot(task.stage))):
            raise Unavailable("the checked proof is no longer in Redis")
        decision = Verifier(task.store.key).settle(task.job, task.stage, memo.values[2], task.payload)
        verdict = task.store.remember(task.job, task.slot, decision.encode())
    return _announce(task, Signed.decode(verdict.values[0]))


def _publish(task: Delivery, prover: Prover, run: Run, passes_on: bool) -> tuple[bytes, int]:
    """Gives the next stage's payload, and the witness's size."""
    job, store, output = task.job, task.store, Boundary(run.rows, run.execution.output.digest).encode()
    store.put(job, run.execution.output)
    if passes_on:  # the next stage starts before this one's witness is written
        _pass_on(task, output)
        store.flush()
    witness, sealed = prover.publish(run)
    store.put(job, witness)
    store.put(job, notes := Blob(sealed))
    _remember(task, output, witness.digest, notes.digest)
    task.send(Step.PROVE, store.key.public, notes.digest)
    store.flush()
    return output, len(witness.data)


def _repeat_execute(task: Delivery) -> bool:
    """Whether all that this step made is still there, and has been sent again."""
    if not (memo := _recall(task)):
        return False
    _, output, witness, notes = memo.values
    if not all(task.store.holds(task.job, blob) for blob in (Boundary.decode(output).blob, witness, notes)):
        return False
    _pass_on(task, output, repeat=True)
    task.send(Step.PROVE, task.store.key.public, notes, repeat=True)
    return True


def _pass_on(task: Delivery, boundary: bytes, repeat: bool = False) -> None:
    job = task.job
    for stage in job.stages[job.stages.index(task.stage) + 1 :][:1]:
        task.store.send(job, Step.EXECUTE, stage, job.assignment(stage).prover, boundary, repeat)


def _announce(task: Delivery, decision: Signed) -> str:
    task.send(Step.COMPOSE, task.job.request.verifier, decision.encode())
    try:
        chain.open_decision(task.job, task.stage, decision)
    except Foreign:
        raise
    except Rejected as error:
        return f"rejected: {error}"
    return "checked" if task.job.model.deferred else "accepted"


def _remember(task: Delivery, *values: bytes) -> Memo:
    return task.store.remember(task.job, task.slot, Blob(task.payload).digest, *values)


def _recall(task: Delivery) -> Memo | None:
    """The result of this step, if it has been computed from this payload."""
    memo = task.store.recall(task.job, task.slot)
    return memo if memo and memo.values[0] == Blob(task.payload).digest else None
