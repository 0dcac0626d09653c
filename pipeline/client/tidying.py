"""Freeing a home's disk. Keys, trust, registrations and open jobs always stay."""

import shutil
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput, Rejected, Unavailable
from gkr_hnd.protocol.wire.messages import Request
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.message import Posting
from gkr_hnd.tasks.broker.store import Store
from gkr_hnd.workers.home import seeds
from gkr_hnd.workers.home.files import Lock
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger, Status
from gkr_hnd.workers.home.names import short_id

from .listing import size_of
from .results import Freed

_ABANDONED = 86_400  # seconds after which nobody is writing a partial file


def remove(home: Home, ledger: Ledger, broker: Broker, name: str) -> Freed:
    """A model that has another name loses only this one."""
    models = home.models
    ledger.expire()
    with _no_model_is_added(home):
        model_id = models.resolve(name, removed=True)  # so that a removal that was cut short can be finished
        others = [known for known, _ in models.naming.of(model_id) if known != name]
        if others and models.names().get(name) == model_id:
            models.naming.drop(name)
            return Freed(kind="name", what=f"the name {name}; the model stays, as {others[0]}", size=0)
        if own := [entry.id[:12] for entry in ledger.listed(0) if entry.model == model_id]:
            listed = " ".join(own[:5])
            raise BadInput(
                f"{name} is needed by open jobs ({len(own)}); wait for them, or end them with "
                f"`gkr-hnd cancel {listed}`" + (" and so on" if own[5:] else "")
            )
        if count := _served(home, broker)[model_id]:
            raise BadInput(f"{name} is needed by other parties' jobs ({count}); wait until they have ended")
        size = sum(map(size_of, models.weight_files(model_id)))
        models.remove(model_id)
        return Freed(kind="model", what=f"the model {name} ({short_id(model_id)})", size=size)


def prune(home: Home, ledger: Ledger, broker: Broker, days: float | None, dry_run: bool) -> list[Freed]:
    """With `days`, also the jobs that ended so long ago."""
    if days is not None and not days >= 0:
        raise BadInput("the age of the jobs to prune must be 0 days or more")
    models, freed = home.models, []
    ledger.expire()
    with _no_model_is_added(home):
        needed = {entry.model for entry in ledger.listed(0)} | set(_served(home, broker))
        kept = needed | set(models.names().values())
        for model_id in (model_id for model_id in models.ids(removed=True) if model_id not in kept):
            if (weights := models.weight_files(model_id)) or not models.removed(model_id):
                what = f"the model {short_id(model_id)}, which has no name"
                freed.append(Freed(kind="model", what=what, size=sum(map(size_of, weights))))
                if not dry_run:
                    models.remove(model_id)
        for kind, what, paths in (
            ("tables", "tables that no model uses", _unused_tables(home, kept & set(models.ids()))),
            ("cache", "cached conversations", [] if needed else [home.path / "cache" / "clients"]),
            ("leftovers", "what interrupted commands left", _leftovers(home)),
        ):
            if size := sum(map(size_of, paths)):
                freed.append(Freed(kind=kind, what=what, size=size))
                _delete([] if dry_run else paths)
    if days is not None and (old := ledger.ended_before(time.time() - days * 86_400)):
        what = f"ended jobs ({len(old)}), with their outputs and receipts"
        freed.append(Freed(kind="jobs", what=what, size=sum(old.values())))
        if not dry_run:
            for job in (job for job in old if ledger.find(job).status != Status.ACCEPTED):
                seeds.timed_out(ledger, job)  # a retry is still to take its seed
            ledger.forget(old)
    return freed


@contextmanager
def _no_model_is_added(home: Home) -> Iterator[None]:
    """A model that is being added has no name yet."""
    (folder := home.path / "models").mkdir(exist_ok=True)
    if not (lock := Lock(folder / ".staging.lock")).acquire(patience=2):
        raise Unavailable("a model is being added to this home; try again when that is done")
    try:
        yield
    finally:
        lock.release()


def _served(home: Home, broker: Broker) -> Counter[bytes]:
    """By model, the other clients' jobs that this home knows of. Empty if the broker is away."""
    requests: dict[bytes, Request] = {}
    for key in (home.keys[role] for role in (Role.PROVER, Role.EVALUATOR) if role in home.keys):
        with suppress(Unavailable):
            for posted in Store(broker, key).live_requests():
                with suppress(Rejected):
                    request = _request(Signed.receive(posted))
                    requests[request.digest()] = request
    own = home.identity.get(Role.CLIENT)
    return Counter(request.model for request in requests.values() if request.client != own)


def _request(posted: Signed) -> Request:
    with suppress(Rejected):
        posted = Posting.decode(posted.body).request
    return Request.decode(posted.body)


def _unused_tables(home: Home, used: Iterable[bytes]) -> list[Path]:
    try:
        wanted = {
            bases.key.hex()
            for model in map(home.models.get, used)
            for bases in home.models.tables(
                model, [name for name, stage in model.stages.items() if home.models.has_weights(stage)], True
            )
        }
    except BadInput:  # a model is damaged, and any of them may be its
        return []
    return [path for path in home.path.glob(f"cache/{'[0-9a-f]' * 64}") if path.name not in wanted]


def _leftovers(home: Home) -> list[Path]:
    found = [home.path / "models" / ".staging"]
    for pattern in ("cache/.partial-*", "parameters/.partial-*", f"models/{'?' * 64}/.partial-*"):
        for path in home.path.glob(pattern):
            with suppress(OSError):
                found += [path] if path.stat().st_mtime < time.time() - _ABANDONED else []
    return found


def _delete(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)  # a worker may be writing there
        else:
            path.unlink(missing_ok=True)
