"""Where a job stands, from the ledger."""

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.messages import Decision
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Ledger, Status

from ..formats.terminal import one_line
from .results import JobStatus


def standing(home: Home, ledger: Ledger, entry: Entry, job: Job) -> JobStatus:
    blocks = dict.fromkeys(job.stages, "pending")
    # A job ends on one rejection, or is cancelled first, but the ledger may hold more.
    # A block's weights are checked with all the others', so until then its acceptance is not final.
    passed = "checked" if job.model.deferred or job.segmented else "accepted"
    passed = "accepted" if entry.status == Status.ACCEPTED else passed
    for stage, data in ledger.items(entry.id, "decision/").items():
        blocks[stage] = "rejected" if Decision.decode(Signed.decode(data).body).fault else passed
    if entry.block and blocks.get(entry.block) != Status.REJECTED:
        blocks[entry.block] = entry.status
    sender = None
    if entry.block and (key := ledger.items(entry.id, "sender").get("")):
        assignment = job.assignment(entry.block)
        roles = {assignment.prover: Role.PROVER, job.request.verifier: Role.VERIFIER}
        role = roles.get(key, Role.EVALUATOR)
        sender = f"{role} {home.name_of(key, role)}"
    why = {name: getattr(entry, name) for name in ("block", "step", "reason", "detail")}
    blamed = [f"{role} {home.name_of(key, role)}" for role, key in _blamed(ledger, entry, job)]
    return JobStatus(
        job=entry.id,
        model=entry.name,
        status=entry.status,
        blocks=blocks,
        sender=sender,
        blamed=blamed,
        **why,
    )


def _blamed(ledger: Ledger, entry: Entry, job: Job) -> list[tuple[Role, bytes]]:
    """The signed messages show that one of these is wrong, and not which."""
    if entry.status != Status.REJECTED or not entry.block:
        return []
    at = job.stages.index(entry.block)
    joint = (entry.step, entry.reason) == ("compose", Reason.CHAIN)
    provers = dict.fromkeys(job.assignment(stage).prover for stage in job.stages[max(0, at - joint) : at + 1])
    blamed = [(Role.PROVER, key) for key in provers]
    data = ledger.item(entry.id, f"decision/{entry.block}")
    if entry.step == "settle" and data and (response := Decision.decode(Signed.decode(data).body).response):
        blamed.append((Role.EVALUATOR, response.key))
    return blamed


def account(status: JobStatus) -> str:
    """The detail on one line. A failure's is its sender's word, which nobody has checked."""
    if status.status == Status.FAILED and status.block:
        return f"{status.sender or 'a party'} reports {status.detail!r}"
    return one_line(status.detail or "")
