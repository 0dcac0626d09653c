"""What became of a job, and which parties had a hand in it."""

from collections.abc import Iterable

from gkr_hnd.crypto.errors import Error, Overflow, Reason, Unavailable
from gkr_hnd.protocol.job import Job
from gkr_hnd.tasks.broker.allowance import TOO_LARGE
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Status

from ..client.client import Client
from ..client.results import JobStatus, Result
from .errors import Refusal, refusal_of
from .shapes import Verification


def verification(client: Client, result: Result) -> Verification:
    home, job = client._home, client._job(client._entry(result.job))
    return Verification(
        job=result.job,
        model_id=result.model_id,
        basis=str(home.basis(job.model) or "unchecked"),
        shared_home=result.shared_home,
        provers=_provers(home, job, job.stages),
        evaluators=_evaluators(home, job, job.stages),
        receipt=f"/v1/receipts/{result.job}",
    )


def failure(client: Client, job: str, error: Error) -> Refusal:
    """Never with the job's detail: a prover can put any text there, and nobody has verified it."""
    status = client.status(job)
    where = {"job": job, "block": status.block, "step": status.step, "reason": status.reason}
    place = ", ".join(f"{name} {value}" for name, value in where.items() if value and name != "job")
    more = f"`gkr-hnd status {job[:12]}` has the detail"
    if status.status == Status.REJECTED:
        parties = _suspects(client._home, client._job(client._entry(job)), status)
        message = f"the answer was rejected ({place}); the fault lies with {' or '.join(parties)}. {more}"
        # The one status that no client sends again: LangChain's repeats a 422, and others a 409 or a 502.
        return Refusal(400, "rejected", message, None, parties=parties, **where)
    if status.status == Status.FAILED:
        if too_long := _beyond_allowance(client, client._job(client._entry(job)), status.detail or ""):
            return Refusal(400, "context_length_exceeded", too_long, job=job)
        message = f"the job failed ({place}), says {status.sender or 'this home'}; nobody was caught cheating"
        http, code = (400, "overflow") if isinstance(error, Overflow) else (503, "failed")
        return Refusal(http, code, f"{message}. {more}", None, **where)
    if status.status == Status.CANCELLED:
        return Refusal(503, "cancelled", "the job was cancelled, or the server is stopping", job=job)
    if isinstance(error, Unavailable) and status.status != Status.ACCEPTED:
        message = "the job was not done within the server's --timeout; its log names what held it up"
        return Refusal(504, "timeout", message, job=job)
    return refusal_of(error)


def _beyond_allowance(client: Client, job: Job, detail: str) -> str | None:
    """The provider's refusal in our own words. Sending such a job again cannot help."""
    if not (broker := client._broker()).customer:
        return None
    if (limit := client._allowed.tokens(broker, fresh=True)) and job.rows[-1] > limit:
        return (
            f"the job may reach {job.rows[-1]:,} tokens, and the provider's limit is {limit:,}; "
            "shorten the prompt, or lower `max_tokens`"
        )
    return found[0] if (found := TOO_LARGE.search(detail)) else None


def _suspects(home: Home, job: Job, status: JobStatus) -> list[str]:
    stages = list(job.stages)
    if status.block in stages:
        at = stages.index(status.block)
        # Where two blocks do not join up, either prover may be at fault.
        stages = stages[max(at - (status.reason == Reason.CHAIN), 0) : at + 1]
    evaluators = _evaluators(home, job, stages) if status.step == "settle" else []
    return [f"prover {name}" for name in _provers(home, job, stages)] + [
        f"evaluator {name}" for name in evaluators
    ]


def _provers(home: Home, job: Job, stages: Iterable[str]) -> list[str]:
    keys = dict.fromkeys(job.assignment(stage).prover for stage in stages)
    return [home.name_of(key, Role.PROVER) for key in keys]


def _evaluators(home: Home, job: Job, stages: Iterable[str]) -> list[str]:
    keys = dict.fromkeys(key for stage in stages for key in job.assignment(stage).evaluators)
    return [home.name_of(key, Role.EVALUATOR) for key in keys]
