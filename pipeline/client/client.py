"""The Python client: submit a job, wait, and receive a verified result."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Self, Unpack, cast

from numpy.typing import ArrayLike

from gkr_hnd.crypto.errors import BadInput, Error, Unavailable
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import requester
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home, PathLike, locate
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Ledger, Order, Status

from . import arguments, asking
from .allowed import Allowed
from .answer import answer
from .asking import Messages, Options
from .auditing import audit_at_home, read_options
from .results import Attestation, Freed, JobStatus, JobSummary, ModelSummary, Result
from .standing import standing
from .stream import Stream

if TYPE_CHECKING:
    from gkr_hnd.tasks.broker.connection import Broker

    from ..cluster.supervisor import Cluster

log = logging.getLogger("gkr_hnd")

TIMEOUT = 600.0
EXPIRES_IN = 86_400.0


class Client:
    """A home, and the broker that it uses. Makes no Celery app, and may be shared between threads.

    `home` and `broker` default as on the command line. Methods raise `BadInput`, `Rejected` or `Unavailable`.
    """

    def __init__(self, home: PathLike | None = None, broker: str | None = None):
        self._url = arguments.optional(arguments.text, "broker", broker)
        with _files():
            self._home = Home.open(arguments.optional(arguments.path, "home", home))
        self._ledger, self._allowed = Ledger(self._home.path), Allowed(self._home)

    def register(
        self,
        checkpoint: PathLike,
        name: str | None = None,
        *,
        fraction_bits: int = 20,
        relation: str = "fixed",
        tile: int | None = None,
        commitment: str | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> str:
        """The model id. `progress` is told how many weights are committed, and how many there are.

        With no `name` it is named after its repository or folder, and its Hub name finds it too.
        """
        from .registering import register

        checkpoint = arguments.path("checkpoint", checkpoint)
        name = arguments.optional(arguments.text, "name", name)
        bits, relation = arguments.whole("fraction_bits", fraction_bits), arguments.text("relation", relation)
        tile = arguments.optional(arguments.whole, "tile", tile)
        commitment = arguments.optional(arguments.text, "commitment", commitment)
        arguments.callback("progress", progress)
        with _files(self._home):
            _, model = register(self._home, checkpoint, name, bits, relation, progress, tile, commitment)
        return model.id.hex()

    def import_model(
        self,
        bundle: PathLike,
        name: str | None = None,
        *,
        check: PathLike | Iterable[PathLike] = (),
        expect: str | Iterable[str] = (),
        fraction_bits: int = 20,
    ) -> str:
        """The model id. With checkpoints in `check`, or ids in `expect`, it needs no trusted registrar."""
        from ..formats.bundle import import_model

        path = Path(arguments.path("bundle", bundle)).expanduser()
        name = arguments.optional(arguments.text, "name", name)
        demands = arguments.demands(check, expect, fraction_bits)
        with _files(self._home):
            return import_model(self._home, path, name, demands)[1].id.hex()

    def submit(
        self,
        model: str,
        x: ArrayLike,
        *,
        corrections: Mapping[str, ArrayLike] | None = None,
        expires_in: float = EXPIRES_IN,
    ) -> str:
        """The job id, once the request is on disk. From then on no fault loses the job."""
        x = arguments.array("the input", x)
        corrections = arguments.optional(arguments.arrays, "corrections", corrections)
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
        min_p: float | None = None,
        repetition_penalty: float | None = None,
        presence_penalty: float | None = None,
        frequency_penalty: float | None = None,
        stop: str | Sequence[str] | None = None,
        expires_in: float = EXPIRES_IN,
    ) -> str:
        """Like `submit`, for a generation. Greedy by default; a seed is drawn here if sampling needs one."""
        options = Options(
            max_new_tokens=max_new_tokens,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            seed=seed,
            min_p=min_p,
            repetition_penalty=repetition_penalty,
            presence_penalty=presence_penalty,
            frequency_penalty=frequency_penalty,
            stop=stop,
        )
        return self._ask(model, partial(asking.of_prompt, prompt=prompt), options, expires_in)

    def submit_chat(
        self, model: str, messages: Messages, *, expires_in: float = EXPIRES_IN, **options: Unpack[Options]
    ) -> str:
        """Like `submit_prompt`, for the next answer of a conversation, with the checkpoint's defaults.

        `messages` is a list of `role` and `content`, or one message of the user's.
        """
        return self._ask(model, partial(asking.of_conversation, messages=messages), options, expires_in)

    def result(
        self,
        job: str,
        *,
        timeout: float | None = TIMEOUT,
        serve: bool = False,
        progress: Callable[[JobStatus], None] | None = None,
    ) -> Result:
        """Wait for a job and check its receipt. With `serve`, start a cluster for it if there is none."""
        timeout = arguments.timeout(timeout)
        arguments.callback("progress", progress)
        moves = self._follow(self._entry(job), timeout, serve, progress)
        try:
            while True:
                next(moves)
        except StopIteration as end:
            return cast(Result, end.value)
        finally:
            moves.close()

    def run(
        self,
        model: str,
        x: ArrayLike,
        *,
        corrections: Mapping[str, ArrayLike] | None = None,
        timeout: float | None = TIMEOUT,
    ) -> Result:
        """`submit`, then `result`, on a cluster that is started for the job if there is none."""
        timeout = arguments.timeout(timeout)  # before there is a job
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
        min_p: float | None = None,
        repetition_penalty: float | None = None,
        presence_penalty: float | None = None,
        frequency_penalty: float | None = None,
        stop: str | Sequence[str] | None = None,
        timeout: float | None = TIMEOUT,
    ) -> Result:
        """`submit_prompt`, then `result`, on a cluster that is started for the job if there is none."""
        timeout = arguments.timeout(timeout)  # before there is a job
        job = self.submit_prompt(
            model,
            prompt,
            max_new_tokens=max_new_tokens,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            seed=seed,
            min_p=min_p,
            repetition_penalty=repetition_penalty,
            presence_penalty=presence_penalty,
            frequency_penalty=frequency_penalty,
            stop=stop,
        )
        return self.result(job, timeout=timeout, serve=True)

    def chat(
        self, model: str, messages: Messages, *, timeout: float | None = TIMEOUT, **options: Unpack[Options]
    ) -> Result:
        """`submit_chat`, then `result`, on a cluster that is started for the job if there is none."""
        timeout = arguments.timeout(timeout)  # before there is a job
        return self.result(self.submit_chat(model, messages, **options), timeout=timeout, serve=True)

    def stream(
        self,
        model: str,
        *,
        prompt: str | None = None,
        messages: Messages | None = None,
        timeout: float | None = TIMEOUT,
        expires_in: float = EXPIRES_IN,
        progress: Callable[[JobStatus], None] | None = None,
        **options: Unpack[Options],
    ) -> Stream:
        """Like `generate` for a `prompt` and `chat` for `messages`, but gives each segment's text once it
        is accepted. The job is submitted at once, so bad input raises here."""
        timeout = arguments.timeout(timeout)
        arguments.callback("progress", progress)
        if prompt is not None and messages is None:
            question = partial(asking.of_prompt, prompt=prompt)
        elif messages is not None and prompt is None:
            question = partial(asking.of_conversation, messages=messages)
        else:
            raise BadInput("give either `prompt` or `messages`")
        entry = self._entry(self._ask(model, question, options, expires_in, stream=True))
        return Stream(
            self._ledger, self._job(entry), self._follow(entry, timeout, True, progress), self.cancel
        )

    def status(self, job: str) -> JobStatus:
        entry = self._entry(job)
        return standing(self._home, self._ledger, entry, self._job(entry))

    def cancel(self, job: str) -> JobStatus:
        """A job that has ended already stays as it is."""
        self._ledger.end(self._entry(job).id, Status.CANCELLED)
        return self.status(job)

    def cancel_all(self) -> list[str]:
        """The ids of the jobs that it ended."""
        self._ledger.expire()
        jobs = [entry.id for entry in self._ledger.listed(0)]  # the newest first, so that none is let in
        for job in jobs:
            self._ledger.end(job, Status.CANCELLED)
        return [job for job in jobs if self._ledger.find(job).status == Status.CANCELLED]

    def jobs(self, *, ended: int | None = 20) -> list[JobSummary]:
        """Every open job and the last `ended` others, or all with None. The newest come first."""
        from .listing import jobs

        if (ended := arguments.optional(arguments.whole, "ended", ended)) and not 0 < ended < 2**63:
            raise BadInput("`ended` must be a number of jobs, or None for all")
        with _files(self._home):
            return jobs(self._home, self._ledger, self._broker(), ended)

    def models(self, *, removed: bool = False) -> list[ModelSummary]:
        from .listing import models

        with _files(self._home):
            return models(self._home, removed)

    def remove(self, model: str) -> Freed:
        """Free a model's weights and names. Its receipts can still be audited."""
        from .tidying import remove

        with _files(self._home):
            return remove(self._home, self._ledger, self._broker(), arguments.text("model", model))

    def prune(self, *, older_than: float | None = None, dry_run: bool = False) -> list[Freed]:
        """Free caches and nameless models, and the jobs that ended `older_than` days ago, if given."""
        from .tidying import prune

        days = arguments.optional(arguments.real, "older_than", older_than)
        with _files(self._home):
            return prune(self._home, self._ledger, self._broker(), days, dry_run)

    def down(self, *, timeout: float | None = 60) -> list[int]:
        """Stop the commands that run pools for this home. Gives their process ids."""
        from ..cluster.roll import stop

        with _files(self._home):
            return [each.pid for each in stop(self._home.path, arguments.timeout(timeout))]

    def audit(
        self,
        receipt: bytes | PathLike,
        *,
        expect: str | Iterable[str] = (),
        trust: str | Iterable[str] = (),
        replay: PathLike | None = None,
        fraction_bits: int = 20,
        input: ArrayLike | PathLike | None = None,
        corrections: Mapping[str, ArrayLike] | None = None,
        output: ArrayLike | PathLike | None = None,
    ) -> Attestation:
        """Like the function `audit`, with this home's models, and trusting whom this home trusts too."""
        data = arguments.receipt("receipt", receipt)
        options = read_options(expect, trust, replay, fraction_bits, input, corrections, output)
        return audit_at_home(self._home, data, options)

    @contextmanager
    def cluster(self, *, timeout: float | None = 60) -> Iterator[None]:
        """What `gkr-hnd up` runs, for the length of a `with` block."""
        from ..cluster.pools import Plan
        from ..cluster.supervisor import Cluster

        timeout = arguments.timeout(timeout)
        with _own_stack() as stack:
            with _files(self._home):
                if not (lock := self._home.lock("cluster")).acquire():
                    raise BadInput(f"a cluster is running for {self._home.path} already")
                stack.callback(lock.release)
                cluster = stack.enter_context(Cluster(Plan(self._home), self._broker(), _standard_error()))
            cluster.await_ready(timeout)
            yield

    @contextmanager
    def provide(
        self,
        models: PathLike | Sequence[PathLike] = (),
        *,
        listen: str,
        name: str | None = None,
        address: str | None = None,
        timeout: float | None = 60,
        progress: Callable[[int, int], None] | None = None,
    ) -> Iterator[str]:
        """What `gkr-hnd provide` runs, for the length of a `with` block. Gives the address to dial."""
        from ..cluster.supervisor import Cluster
        from .hosting import prepare

        words = list(map(str, arguments.several(arguments.path, "models", models)))
        name, listen = arguments.optional(arguments.text, "name", name), arguments.text("listen", listen)
        address, timeout = arguments.optional(arguments.text, "address", address), arguments.timeout(timeout)
        arguments.callback("progress", progress)
        with _own_stack() as stack:
            with _files(self._home):
                service = stack.enter_context(prepare(self, words, name, listen, address, None, progress))
                cluster = stack.enter_context(
                    Cluster(service.plan, service.broker, _standard_error(), [service.gate])
                )
            cluster.await_ready(timeout)
            yield str(service.address)

    def invite(self, party: str, *, role: str = "customer", expires_in: float = EXPIRES_IN) -> str:
        """A secret line with which one party can `join` this provider, once."""
        from ..provider.enrolling import invite

        party, role = arguments.text("party", party), arguments.text("role", role)
        with _files(self._home):
            return invite(self._home, party, role, arguments.real("expires_in", expires_in))

    def dismiss(self, party: str) -> None:
        """What `gkr-hnd trust remove` does: at a provider, the party's access ends at once."""
        from ..provider.providing import remove_party

        with _files(self._home):
            remove_party(self._home, arguments.text("party", party))

    @classmethod
    def join(
        cls,
        invitation: str,
        home: PathLike | None = None,
        *,
        check: PathLike | Sequence[PathLike] = (),
        expect: str | Sequence[str] = (),
        fraction_bits: int = 20,
    ) -> Self:
        """Make a home that uses a provider, with the provider's models, or those that pass the check."""
        from ..provider.joining import join

        path = locate(arguments.optional(arguments.path, "home", home))
        with _files():
            join(
                path,
                arguments.text("invitation", invitation),
                arguments.demands(check, expect, fraction_bits),
            )
        return cls(path)

    def pull(
        self,
        models: str | Sequence[str] = (),
        *,
        check: PathLike | Sequence[PathLike] = (),
        expect: str | Sequence[str] = (),
        fraction_bits: int = 20,
    ) -> dict[str, str]:
        """Fetch the provider's new models, or these. Gives their ids, by their names in this home."""
        from ..provider.pulling import pull

        names = arguments.several(arguments.text, "models", models)
        with _files(self._home):
            taken = pull(self._home, self._broker(), names, arguments.demands(check, expect, fraction_bits))
        return {each.name: each.model.id.hex() for each in taken}

    @contextmanager
    def _standby(self) -> Iterator["Cluster | None"]:
        """For a caller with many jobs to come: the pools that nobody runs, started once."""
        from .waiting import standby

        with standby(self._home, self._broker()) as cluster:
            yield cluster

    def _check_chat(self, name: str, said: list[dict[str, str]]) -> None:
        """Raises what any answer to these first messages would."""
        model, _ = self._terms(name, EXPIRES_IN)
        asking.of_conversation(self._home, model, [*said, {"role": "user", "content": "?"}])

    def _terms(self, name: str, expires_in: float) -> tuple[Model, requester.Terms]:
        if not 1 <= (expires_in := arguments.real("expires_in", expires_in)) <= 365 * 86_400:
            raise BadInput("a job must expire in between one second and a year")
        model = self._home.models.find(arguments.text("model", name))
        if not self._home.basis(model):
            raise BadInput(f"this home does not trust the registrar of {name}; see `gkr-hnd trust add`")
        assignments, verifier = Assignments(self._home, model), self._home.key(Role.VERIFIER).public
        expires = int(time.time() + expires_in) + 1
        return model, requester.Terms(verifier, expires, assignments.__getitem__, assignments.same_party)

    def _ask(
        self,
        name: str,
        question: Callable[[Home, Model], asking.Question],
        options: Options,
        expires_in: float,
        stream: bool = False,
    ) -> str:
        (model, terms), home = self._terms(name, expires_in), self._home
        broker = self._broker()  # a malformed URL is refused before there is a job
        asked = question(home, model)
        limit = self._allowed.tokens(broker) if options.get("max_new_tokens") is None else None
        return asking.ask(home, self._ledger, model, name, terms, asked, options, stream, limit)

    def _follow(
        self, entry: Entry, timeout: float, serve: bool, progress: Callable[[JobStatus], None] | None
    ) -> Generator[None, None, Result]:
        """Yields whenever the job may have moved."""
        try:
            with _files(self._home):
                job = self._job(entry)
                if entry.open:
                    from .waiting import Waiter

                    waiter = Waiter(self._home, self._broker(), self._ledger, job, log.warning)
                    with closing(waiter.watch(timeout, serve)) as moves:
                        for _ in moves:
                            if progress:
                                progress(self.status(entry.id))
                            yield
                status = self.status(entry.id)
                if progress:
                    progress(status)
                return answer(self._home, self._ledger, job, status)
        except Error as error:
            error.job = entry.id  # `run` and `generate` have no other way to tell it
            if isinstance(error, Unavailable):
                with suppress(Error):  # the ledger may be what is unavailable
                    entry = self._ledger.find(entry.id)
                error.status = entry.status
            raise

    def _add(self, order: Order, name: str) -> str:
        self._broker()  # a malformed URL is refused before there is a job
        self._ledger.add(order, name)
        return order.job.root.hex()

    def _entry(self, job: str) -> Entry:
        self._ledger.expire()
        return self._ledger.find(arguments.text("job", job).strip().lower())

    def _job(self, entry: Entry) -> Job:
        model, client = self._home.models.get(entry.model), self._home.key(Role.CLIENT).public
        return Job(Signed.decode(entry.request), model, [client])

    def _broker(self) -> "Broker":
        from gkr_hnd.tasks.broker.connection import Broker

        return Broker.of(self._home, self._url)


@contextmanager
def _files(home: Home | None = None) -> Iterator[None]:
    """A file of the home that cannot be used is our error. What `progress` raises stays the caller's."""
    try:
        yield
    except OSError as error:
        if home and not str(error.filename).startswith(str(home.path)):
            raise
        raise BadInput(f"{error.strerror}: {error.filename}") from None


@contextmanager
def _own_stack() -> Iterator[ExitStack]:
    """A fork leaves a `with` block too, but what was started in it is its parent's."""
    pid = os.getpid()
    with ExitStack() as stack:
        try:
            yield stack
        finally:
            if os.getpid() != pid:
                stack.pop_all()


def _standard_error() -> int:
    """Its descriptor. A daemon or a windowed program may have none."""
    with suppress(AttributeError, OSError, ValueError):
        return (sys.__stderr__ or sys.stderr).fileno()
    return subprocess.DEVNULL
