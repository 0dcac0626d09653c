"""The steps that end a job. They run in the client's home, and are the only ones that write its ledger."""

from dataclasses import replace
from functools import partial

from gkr_hnd.crypto.errors import BadInput, Foreign, Reason, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol import chain
from gkr_hnd.protocol.audit import write_receipt
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.opening import FalseWeights
from gkr_hnd.protocol.registration import EMBED
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.limits import MAX_RECEIPT_BYTES
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home import reuse
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Status
from gkr_hnd.workers.home.progress import Progress, Text
from gkr_hnd.workers.verifier import Verifier

from .broker.message import Cause, Failure, Step
from .delivery import Delivery

_MOST_EVIDENCE = MAX_RECEIPT_BYTES * 3 // 4  # the rest is for the segments, their openings and G
_LATE = "skipped: the job has ended, or moved on"


def compose(task: Delivery) -> str:
    """Takes one decision. The last one to arrive composes the chain, of the job or of a segment."""
    unit, ledger, job_id = task.job, task.site.ledger, task.job.id.hex()
    # A stage's first verdict is final.
    if not (recorded := ledger.record(unit, f"decision/{task.stage}", task.payload)):
        return _LATE
    (first, count), verifier = recorded, Verifier(task.store.key)
    try:
        chain.open_decision(unit, task.stage, Signed.decode(first))
        if count < len(unit.stages):
            return f"{count} of {len(unit.stages)} blocks decided"
        stored, kept = ledger.items(job_id, "decision/"), ledger.item(job_id, "progress")
        if not ledger.at(unit):  # so both were read before another process moved the job on
            return _LATE
        decisions = [Signed.decode(stored[stage]) for stage in unit.stages]
        progress = verifier.compose(
            unit, Progress.decode(kept) if kept else Progress(), decisions, partial(_fetch, task)
        )
    except Rejected as error:
        if isinstance(error, FalseWeights):
            ledger.keep(job_id, {"evidence": error.evidence.data})
        ledger.end(job_id, Status.REJECTED, error.block, error.step, error.reason, error.detail)
        return f"rejected: {error}"
    usage = replace(progress.usage, fetched=progress.usage.fetched + task.store.counted(unit))
    job, progress, tokens = unit.whole, replace(progress, usage=usage), progress.course.new
    evidence = sum(len(signed.body) for part in progress.parts for signed in part.decisions)
    if job.segmented and evidence > _MOST_EVIDENCE:
        raise BadInput(
            f"after {len(progress.parts)} segments the receipt would pass its limit of {MAX_RECEIPT_BYTES:,} "
            "bytes; raise `segment_megabytes`, or ask for a shorter text"
        )
    if job.segmented:
        reuse.offer(task.site.shelf, task.store.key, job, progress)
    if not progress.course.done(job):
        ledger.advance(unit, {"progress": progress.encode(), "tokens": Text(tokens).encode()})
        return f"accepted the segment, to row {progress.course.rows}"
    last = chain.open_decision(unit, unit.stages[-1], decisions[-1]).statement
    limit = tensors.largest_size(last.rows, job.model.family.width)
    output = token_boundary(tokens) if tokens else _fetch(task, last.stage, last.output, limit)
    receipt = write_receipt(verifier.receipt(job, progress))
    ledger.accept(
        job_id,
        {"output": output.data, "receipt": receipt, "usage": usage.encode(), "settled": Blob(receipt).digest},
    )
    return "accepted the job"


def fail(task: Delivery) -> str:
    """A party cannot do its step. That blames nobody: the job fails, and is not rejected."""
    ledger, root, failure = task.site.ledger, task.job.id.hex(), Failure.decode(task.payload)
    if not ledger.at(task.job):
        return _LATE
    assignment = task.job.assignment(task.stage)
    speakers = {Role.PROVER: (assignment.prover,), Role.EVALUATOR: assignment.evaluators}
    if task.sender not in speakers.get(failure.step.role, (task.job.request.verifier,)):
        raise Foreign(Reason.WRONG_KEY, "a party speaks only for its own steps")
    if failure.cause == Cause.PAST and task.job.start:
        task.store.send(task.job, Step.RECALL, EMBED, task.job.assignment(EMBED).prover, b"", repeat=True)
        return f"asked for the past of block {task.stage}"
    if failure.step == Step.EVALUATE:
        silent = ledger.record(task.job, f"silent/{task.stage}/{task.sender.hex()}", b"")
        if not silent or silent[1] < len(assignment.evaluators):
            return "an evaluator gave up; the request allows another"
    if task.stage in ledger.decided(root) and task.sender != task.job.request.verifier:
        return "skipped: the block is decided"
    ledger.end(root, Status.FAILED, task.stage, failure.step, failure.cause, failure.detail, task.sender)
    return f"failed: {failure.detail!r}"


def _fetch(task: Delivery, stage: str, digest: bytes, limit: int) -> Blob:
    return task.get(task.job.assignment(stage).prover, digest, limit)
