"""What is still whole in a home that does not open. It makes no key."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import Error
from gkr_hnd.workers.home.home import read_identity, read_key
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.models import Models
from gkr_hnd.workers.home.names import read_name
from gkr_hnd.workers.home.settings import Settings


def remains(home: Path, problem: str) -> dict[str, Any]:
    """The keys of `overview.summary`, and `damaged`: what is wrong with each file that cannot be read."""
    found: dict[str, Any] = {"models": {}, "counts": {}, "jobs": [], "queues": [], "damaged": []}

    @contextmanager
    def noting(path: Path) -> Iterator[None]:
        try:
            yield
        except Error as error:
            found["damaged"].append(str(error) if str(path) in str(error) else f"{path}: {error}")

    for pattern, read in (
        ("config.toml", Settings.read),
        ("keys/*.key", read_key),
        ("trust/[!.]*", read_identity),
    ):
        for path in sorted(home.glob(pattern)):
            with noting(path):
                read(path)
    for path in sorted(home.glob("names/[!.]*")):
        with noting(path):
            found["models"][path.name] = Models(home).get(read_name(path)).id.hex()
    for path in home.glob("jobs.sqlite"):
        with noting(path):
            ledger = Ledger(home)
            ledger.expire()
            found["jobs"] = [
                {"job": job.id, "model": job.name, "status": job.status} for job in ledger.recent(20)
            ]
            found["counts"] = ledger.counts()
    return {"broker": "", "problem": problem, **found}
