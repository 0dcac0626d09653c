"""From a job in the ledger to its checked result, or to the error that says what became of it."""

from gkr_hnd.crypto.errors import Overflow, Reason, Rejected, Unavailable
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.audit import read_receipt
from gkr_hnd.protocol.job import Job
from gkr_hnd.workers import requester
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.ledger import Ledger, Status
from gkr_hnd.workers.home.progress import Usage

from .language import generated
from .results import JobStatus, Result
from .standing import account


def answer(home: Home, ledger: Ledger, job: Job, status: JobStatus) -> Result:
    _raise_unless_accepted(status)
    receipt, output, usage = (ledger.item(status.job, name) or b"" for name in ("receipt", "output", "usage"))
    # The opening's MSM is the dearest check, and `compose` has made it on these very bytes.
    settled = ledger.item(status.job, "settled") == Blob(receipt).digest
    accepted = requester.accept(job, read_receipt(receipt), Blob(output), settled)
    used = Usage.decode(usage) if usage else Usage()
    return Result(
        job=status.job,
        model_id=job.model.id.hex(),
        output=accepted,
        receipt=receipt,
        shared_home=job.request.shared_home,
        generated=generated(home, job, accepted),
        reused_tokens=used.reused,
        witness_bytes=used.fetched,
    )


def _raise_unless_accepted(entry: JobStatus) -> None:
    detail = account(entry)
    if entry.status == Status.REJECTED:
        raise Rejected(Reason(entry.reason or ""), detail, entry.block, entry.step)
    if entry.reason == "overflow":
        raise Overflow(f"{detail}. Scale the input down, or register with fewer --fraction-bits")
    if entry.status == Status.FAILED:
        where = f" at block {entry.block}, step {entry.step}" if entry.block else ""
        raise Unavailable(f"the job failed{where}: {detail}. Nobody was caught cheating")
    if entry.status != Status.ACCEPTED:
        raise Unavailable(f"the job is {entry.status}; submit it again")
