"""The Python client: submit a job, wait, and receive a verified result."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from gkr_hnd.crypto.errors import BadInput, Overflow, Reason, Rejected, Unavailable
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.audit import read_receipt
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import requester
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home, PathLike
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Ledger, Order, Status

from .attest import attest
from .language import generated, prompt_tokens
from .results import Attestation, JobStatus, Result

if TYPE_CHECKING:
    from gkr_hnd.tasks.broker.connection import Broker

log = logging.getLogger("gkr_hnd")

TIMEOUT = 600.0
EXPIRES_IN = 86_400.0


class Client:
    """A home, and the broker that it uses. Makes no Celery app, and may be shared between threads.

    `home` and `broker` default as on the command line. Methods raise `BadInput`, `Rejected` or `Unavailable`.
    """

    def __init__(self, home: PathLike | None = None, broker: str | None = None):
        self._home, self._url = Home.open(home), broker
        self._ledger = Ledger(self._home.path)

    def register(
        self,
        checkpoint: PathLike,
        name: str,
        *,
        fraction_bits: int = 20,
        relation: str = "fixed",
        tile: int | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> str:
        """The model id. `progress` is told how many weights are committed, and how many there are."""
        from .registering import register

        return register(self._home, checkpoint, name, fraction_bits, relation, progress, tile).id.hex()

    def submit(
        self,
        model: str,
        x: ArrayLike,
        *,
        corrections: Mapping[str, ArrayLike] | None = None,
        expires_in: float = EXPIRES_IN,
    ) -> str:
        """The job id, once the request is on disk. From then on no fault loses the job."""
        known, terms = self._terms(model, expires_in)
        return self._add(
            requester.order_inference(self._home.key(Role.CLIENT), known, terms, x, corrections), model
        )

    def submit_prompt(
        self,
        model: str,
        prompt: str,
        *,
        max_new_tokens: int | None = None,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        seed: int | None = None,
        expires_in: float = EXPIRES_IN,
    ) -> str:
        """Like `submit`, for a generation. Greedy by default; a seed is drawn here if sampling needs one."""
        (known, terms), decoding = (
            self._terms(model, expires_in),
            requester.decoding_options(temperature, top_k, top_p, seed),
        )
        tokens, key = prompt_tokens(self._home, known, prompt), self._home.key(Role.CLIENT)
        return self._add(
            requester.order_generation(key, known, terms, tokens, max_new_tokens, decoding), model
        )

    def result(
        self,
        job: str,
        *,
        timeout: float = TIMEOUT,
        serve: bool = False,
        progress: Callable[[JobStatus], None] | None = None,
    ) -> Result:
        """Wait for a job and check its receipt. With `serve`, start a cluster for it if there is none."""
        if not timeout >= 0:
            raise BadInput("the timeout must be a number of seconds, 0 or more")
        entry = self._entry(job)
        opened = self._job(entry)

        def moved() -> None:
            if progress:
                progress(self.status(entry.id))

        if entry.open:
            from .waiting import Waiter

            waiter = Waiter(self._home, self._broker(), self._ledger, opened, log.warning)
            waiter.wait(timeout, serve, moved)
        moved()
        _raise_unless_accepted(self._entry(entry.id))
        receipt, output = (self._ledger.items(entry.id, name)[""] for name in ("receipt", "output"))
        accepted = requester.accept(opened, read_receipt(receipt), Blob(output))
        return Result(
            job=entry.id,
            model_id=entry.model.hex(),
            output=accepted,
            receipt=receipt,
            shared_home=opened.request.shared_home,
            generated=generated(self._home, opened, accepted),
        )

    def run(
        self,
        model: str,
        x: ArrayLike,
        *,
        corrections: Mapping[str, ArrayLike] | None = None,
        timeout: float = TIMEOUT,
    ) -> Result:
        """`submit`, then `result`, on a cluster that is started for the job if there is none."""
        return self.result(self.submit(model, x, corrections=corrections), timeout=timeout, serve=True)

    def generate(
        self,
        model: str,
        prompt: str,
        *,
        max_new_tokens: int | None = None,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        seed: int | None = None,
        timeout: float = TIMEOUT,
    ) -> Result:
        """`submit_prompt`, then `result`, on a cluster that is started for the job if there is none."""
        job = self.submit_prompt(
            model,
            prompt,
            max_new_tokens=max_new_tokens,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            seed=seed,
        )
        return self.result(job, timeout=timeout, serve=True)

    def status(self, job: str) -> JobStatus:
        entry = self._entry(job)
        decided = self._ledger.decided(entry.id)
        blocks = {stage: "accepted" if stage in decided else "pending" for stage in self._job(entry).stages}
        if entry.block:
            blocks[entry.block] = entry.status
        why = {name: getattr(entry, name) for name in ("block", "step", "reason", "detail")}
        return JobStatus(job=entry.id, model=entry.name, status=entry.status, blocks=blocks, **why)

    def cancel(self, job: str) -> JobStatus:
        """A job that has ended already stays as it is."""
        self._ledger.end(self._entry(job).id, Status.CANCELLED)
        return self.status(job)

    def audit(self, receipt: bytes, *, output: ArrayLike | None = None) -> Attestation:
        """Redo the verifier's work, offline, trusting whom this home trusts. Check `output` too, if given."""
        return attest(self._home, receipt, output)

    @contextmanager
    def cluster(self, *, timeout: float = 60) -> Iterator[None]:
        """What `gkr-hnd up` runs, for the length of a `with` block."""
        from ..cluster.pools import Plan
        from ..cluster.supervisor import Cluster

        lock, deadline = self._home.lock("cluster"), time.monotonic() + timeout
        if not lock.acquire():
            raise BadInput(f"a cluster is running for {self._home.path} already")
        with (
            lock,
            Cluster(Plan(self._home), self._broker(), (sys.__stderr__ or sys.stderr).fileno()) as cluster,
        ):
            while not cluster.ready.is_set():
                if time.monotonic() > deadline:
                    cause = cluster.problem or f"is {cluster.broker.label} up?"
                    raise Unavailable(f"the pools do not serve after {timeout:g} s; {cause}")
                cluster.wait(0.02)
            yield

    def _terms(self, name: str, expires_in: float) -> tuple[Model, requester.Terms]:
        if not 1 <= expires_in <= 365 * 86_400:
            raise BadInput("a job must expire in between one second and a year")
        model = self._home.models.find(name)
        if model.registrar not in self._home.trusted(Role.REGISTRAR):
            raise BadInput(f"this home does not trust the registrar of {name}; see `gkr-hnd trust add`")
        assignments, verifier = Assignments(self._home, model), self._home.key(Role.VERIFIER).public
        expires = int(time.time() + expires_in) + 1
        return model, requester.Terms(verifier, expires, assignments.__getitem__, assignments.same_party)

    def _add(self, order: Order, name: str) -> str:
        self._broker()  # a malformed URL is refused before there is a job
        self._ledger.add(order, name)
        return order.job.root.hex()

    def _entry(self, job: str) -> Entry:
        self._ledger.expire()
        return self._ledger.find(job.strip().lower())

    def _job(self, entry: Entry) -> Job:
        model, client = self._home.models.get(entry.model), self._home.key(Role.CLIENT).public
        return Job(Signed.decode(entry.request), model, [client])

    def _broker(self) -> "Broker":
        from gkr_hnd.tasks.broker.connection import Broker

        return Broker.of(self._home, self._url)


def _raise_unless_accepted(entry: Entry) -> None:
    detail = entry.detail or ""
    if entry.status == Status.REJECTED:
        raise Rejected(Reason(entry.reason or ""), detail, entry.block, entry.step)
    if entry.reason == "overflow":
        raise Overflow(
            f"the prover reports {detail}. Scale the input down, or register with fewer --fraction-bits"
        )
    if entry.status == Status.FAILED:
        where = f" at block {entry.block}, step {entry.step}" if entry.block else ""
        raise Unavailable(f"the job failed{where}: {detail}. Nobody was caught cheating")
    if entry.status != Status.ACCEPTED:
        raise Unavailable(f"the job is {entry.status}; submit it again")
