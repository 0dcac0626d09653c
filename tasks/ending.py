"""The steps that end a job. They run in the client's home, and are the only ones that write its ledger."""

from gkr_hnd.crypto.errors import Foreign, Reason, Rejected
from gkr_hnd.protocol import chain
from gkr_hnd.protocol.audit import write_receipt
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Status
from gkr_hnd.workers.verifier import Verifier

from .broker.message import Failure, Step
from .delivery import Delivery


def compose(task: Delivery) -> str:
    """Takes one decision. The last one to arrive composes the chain."""
    job, ledger, root = task.job, task.site.ledger, task.job.root.hex()
    if not _is_open(task):
        return "skipped: the job has ended"
    ledger.record(root, f"decision/{task.stage}", task.payload)
    # Read back from the ledger, where a stage's first verdict is final.
    stored = {stage: Signed.decode(data) for stage, data in ledger.items(root, "decision/").items()}
    try:
        chain.open_decision(job, task.stage, stored[task.stage])
        if len(stored) < len(job.stages):
            return f"{len(stored)} of {len(job.stages)} blocks decided"
        decisions = [stored[stage] for stage in job.stages]
        last = chain.open_decision(job, job.stages[-1], decisions[-1]).statement
        limit = tensors.largest_size(last.rows, job.model.family.width)
        output = task.get(job.assignment(last.stage).prover, last.output, limit)
        receipt = Verifier(task.store.key).compose(job, decisions, output)
    except Rejected as error:
        ledger.end(root, Status.REJECTED, error.block, error.step, error.reason, error.detail)
        return f"rejected: {error}"
    ledger.accept(root, output, write_receipt(receipt))
    return "accepted the job"


def fail(task: Delivery) -> str:
    """A party cannot do its step. That blames nobody: the job fails, and is not rejected."""
    ledger, root, failure = task.site.ledger, task.job.root.hex(), Failure.decode(task.payload)
    if not _is_open(task):
        return "skipped: the job has ended"
    assignment = task.job.assignment(task.stage)
    speakers = {Role.PROVER: (assignment.prover,), Role.EVALUATOR: assignment.evaluators}
    if task.sender not in speakers.get(failure.step.role, (task.job.request.verifier,)):
        raise Foreign(Reason.WRONG_KEY, "a party speaks only for its own steps")
    if failure.step == Step.EVALUATE:
        ledger.record(root, f"silent/{task.stage}/{task.sender.hex()}", b"")
        if len(ledger.items(root, f"silent/{task.stage}/")) < len(assignment.evaluators):
            return "an evaluator gave up; the request allows another"
    if task.stage in ledger.decided(root) and task.sender != task.job.request.verifier:
        return "skipped: the block is decided"
    ledger.end(root, Status.FAILED, task.stage, failure.step, failure.cause, failure.detail, task.sender)
    return f"failed: {failure.detail!r}"


def _is_open(task: Delivery) -> bool:
    entry = task.site.ledger.get(task.job.root.hex())
    return entry is not None and entry.open
