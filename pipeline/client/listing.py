"""A home's models and jobs, as lists."""

from contextlib import suppress
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.wire.messages import Assignment
from gkr_hnd.tasks.absences import Absences
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.presence import Monitor
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Entry, Ledger, Status

from ..cluster.overview import outage
from .results import JobSummary, ModelSummary


def models(home: Home, removed: bool) -> list[ModelSummary]:
    """By name, and then those that have none."""
    found = [_model(home, model_id) for model_id in home.models.ids(removed)]
    return sorted(found, key=lambda model: (model.removed, model.name is None, model.name))


def jobs(home: Home, ledger: Ledger, broker: Broker, ended: int | None) -> list[JobSummary]:
    """Every open job and the last `ended` others, the newest first."""
    ledger.expire()
    found, waits = [], _Waits(home, ledger, broker)
    for entry in ledger.listed(ended):
        submitted, finished = ledger.times(entry)
        summary = JobSummary(
            job=entry.id,
            model=entry.name,
            model_id=entry.model.hex(),
            status=entry.status,
            submitted=submitted,
            ended=finished,
            expires=entry.expires,
            waits_for=waits.of(entry) if entry.open else None,
        )
        found.append(summary)
    return found


def size_of(path: Path) -> int:
    """Of a file, or of all in a folder. Workers may be deleting them."""
    size = 0
    for file in (path, *path.rglob("*")):
        with suppress(OSError):
            size += 0 if file.is_dir() else file.lstat().st_size
    return size


def _model(home: Home, model_id: bytes) -> ModelSummary:
    names = [name for name, _ in home.models.naming.of(model_id)]
    model, basis, problem = None, None, None
    try:
        basis = home.basis(model := home.models.get(model_id))
    except BadInput as error:  # one damaged model must not hide the others
        problem = str(error)
    assigned = _assigned(home, model) if model and not problem and Role.CLIENT in home.keys else []
    provers = dict.fromkeys(each.prover for each in assigned)
    evaluators = dict.fromkeys(key for each in assigned for key in each.evaluators)
    return ModelSummary(
        name=next(iter(names), None),
        names=names,
        model_id=model_id.hex(),
        family=model.registration.family if model else None,
        size=size_of(home.models.folder(model_id)),
        basis=str(basis) if basis else None,
        provers=[home.name_of(key, Role.PROVER) for key in provers],
        evaluators=[home.name_of(key, Role.EVALUATOR) for key in evaluators],
        removed=home.models.removed(model_id),
        problem=problem,
    )


def _assigned(home: Home, model: Model) -> list[Assignment]:
    found = []
    with suppress(BadInput):
        assignments = Assignments(home, model)
        for stage in model.stages:
            with suppress(BadInput):  # not assigned yet
                found.append(assignments[stage])
    return found


class _Waits:
    """The broker is asked only if a job is open, and is not asked again once it has failed."""

    def __init__(self, home: Home, ledger: Ledger, broker: Broker):
        self._home, self._ledger, self._monitor = home, ledger, Monitor(broker)
        self._absences, self._outage = Absences(self._monitor), ""
        self._checked, self._names = False, dict[bytes, str]()

    def of(self, entry: Entry) -> str:
        if not self._outage:
            try:
                return self._ask(entry)
            except Unavailable as error:
                self._outage = f"the broker: {outage(self._home, error)}"
        return self._outage

    def _ask(self, entry: Entry) -> str:
        if not self._checked:  # workers cannot announce themselves to a server that refuses writes
            self._monitor.check([self._home.key(Role.VERIFIER).public])
            self._checked = True
        decided = self._ledger.decided(entry.id)
        if lacking := self._absences.lacking(entry, decided):
            parties = (f"{need.role} {' or '.join(map(self._name, need.owners))}" for need in lacking)
            return f"a worker of {', '.join(dict.fromkeys(parties))}"
        if entry.status == Status.RUNNING:
            return f"its workers, who have decided {len(decided)} blocks"
        if self._ledger.oldest(Status.RUNNING, 1) or self._home.lock("dispatcher").taken():
            return "its turn"
        return "a dispatcher: `gkr-hnd up` or `gkr-hnd result` runs one"

    def _name(self, key: bytes) -> str:
        if key not in self._names:
            self._names[key] = self._home.name_of(key)
        return self._names[key]
