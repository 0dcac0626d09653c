"""The durable state of a client's jobs, in SQLite. Redis holds nothing that cannot be made again from it."""

import sqlite3
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from gkr_hnd.crypto.errors import BadInput, Crowded, Unavailable
from gkr_hnd.crypto.hashing import Blob, Buffer
from gkr_hnd.crypto.header import VERSION, check_version
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.limits import MAX_OPEN_JOBS

from .connection import Connection
from .files import Lock
from .nearest import did_you_mean


class Status(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    ACCEPTED = "accepted"
    REJECTED = "rejected"
    FAILED = "failed"
    EXPIRED = "expired"
    CANCELLED = "cancelled"


class Order(NamedTuple):
    """A request and the blobs that it names: the input, then any corrections."""

    job: Job
    blobs: list[Blob]
    size: int  # at most so many bytes of witness


class Entry(NamedTuple):
    id: str
    model: bytes
    name: str
    request: bytes
    size: int
    expires: int
    status: str
    touched: float  # when the job last made progress or was sent
    block: str | None  # these four say why it was rejected or failed
    step: str | None
    reason: str | None
    detail: str | None

    @property
    def open(self) -> bool:
        return self.status in (Status.QUEUED, Status.RUNNING)


_OPEN = "status IN ('queued', 'running')"
_SCHEMA = f"""
CREATE TABLE jobs (
    id TEXT NOT NULL UNIQUE, model BLOB NOT NULL, name TEXT NOT NULL, request BLOB NOT NULL,
    size INTEGER NOT NULL, expires INTEGER NOT NULL, status TEXT NOT NULL, touched REAL NOT NULL,
    block TEXT, step TEXT, reason TEXT, detail TEXT,
    posted INTEGER NOT NULL DEFAULT 0  -- its request may be in Redis
);
CREATE INDEX by_status ON jobs (status);
CREATE INDEX by_expiry ON jobs (status, expires);
CREATE INDEX by_posted ON jobs (posted);
CREATE TABLE items (job TEXT NOT NULL, name TEXT NOT NULL, data BLOB NOT NULL, PRIMARY KEY (job, name));
PRAGMA user_version = {VERSION}
"""


class Ledger:
    """A job's items are `input/N`, `decision/STAGE`, `silent/STAGE/KEY`, `sender`, `output` and `receipt`.

    One that runs as segments also has its `pace`, its `progress` and new `tokens` so far, and the `root` and
    `posting` of the segment under way, which the decisions are on. `retired` is the root before that.
    An accepted job has its `usage`, and in `settled` the digest of the receipt whose opening was checked.
    A job that was rejected for false weights has that block's hint as its `evidence`.
    `time/submitted` and `time/ended` are in seconds since 1970. The first release did not keep them.
    """

    def __init__(self, home: Path):
        self._path, self._shared = home / "jobs.sqlite", Connection()
        weakref.finalize(self, self._shared.discard)

    def add(self, order: Order, name: str, items: Mapping[str, bytes] | None = None) -> None:
        job, request = order.job.root.hex(), order.job.request
        with self.transaction(durable=True) as db:
            if db.execute(f"SELECT count(*) FROM jobs WHERE {_OPEN}").fetchone()[0] >= MAX_OPEN_JOBS:
                raise Crowded(
                    f"this client has {MAX_OPEN_JOBS:,} unfinished jobs, the limit; wait or cancel some"
                )
            row = (
                job,
                request.model,
                name,
                order.job.signed.encode(),
                order.size,
                request.expires,
                time.time(),
            )
            db.execute(
                "INSERT INTO jobs (id, model, name, request, size, expires, touched, status) "
                "VALUES (?, ?, ?, ?, ?, ?, ?, 'queued')",
                row,
            )
            for index, blob in enumerate(order.blobs):
                db.execute("INSERT INTO items VALUES (?, ?, ?)", (job, f"input/{index}", blob.data))
            _keep(db, job, {**(items or {}), "time/submitted": b"%f" % time.time()})

    def get(self, job: str) -> Entry | None:
        return next(iter(self._select("id = ?", job)), None)

    def find(self, prefix: str) -> Entry:
        """By its id, or by a start of it that no other job shares."""
        usable = len(prefix) >= 6 and prefix.isascii()
        found = self._select("id BETWEEN ? AND ? LIMIT 2", prefix, prefix + "g") if usable else []
        if len(found) != 1:
            ids = self._read("SELECT id FROM jobs ORDER BY rowid DESC LIMIT 1000")
            near = did_you_mean(prefix[:12], (job[:12] for (job,) in ids))
            raise BadInput(f"unknown job {prefix!r:.80}{near}; `gkr-hnd jobs` lists the jobs of this home")
        return found[0]

    def recent(self, count: int) -> list[Entry]:
        return self._select("1 ORDER BY rowid DESC LIMIT ?", count)

    def listed(self, ended: int | None) -> list[Entry]:
        """Every open job and the last `ended` others, or all. The newest come first."""
        last = f"SELECT rowid FROM jobs WHERE NOT {_OPEN} ORDER BY rowid DESC LIMIT ?"
        return self._select(
            f"{_OPEN} OR rowid IN ({last}) ORDER BY rowid DESC", -1 if ended is None else ended
        )

    def ended_before(self, moment: float) -> dict[str, int]:
        """Their sizes in bytes, by id. A job that is still to be withdrawn from Redis is left out."""
        size = "length(request) + (SELECT total(length(data)) FROM items WHERE job = id)"
        sizes = dict(self._read(f"SELECT id, {size} FROM jobs WHERE posted = 0 AND NOT {_OPEN}"))
        ended = (entry for entry in self.listed(None) if entry.id in sizes)
        return {e.id: int(sizes[e.id]) for e in ended if (self.times(e)[1] or e.touched) <= moment}

    def oldest(self, status: Status, count: int = MAX_OPEN_JOBS) -> list[Entry]:
        return self._select("status = ? ORDER BY rowid LIMIT ?", status, count)

    def ended_but_posted(self) -> list[Entry]:
        return self._select(f"posted = 1 AND NOT {_OPEN}")

    def revision(self) -> tuple[int, int]:
        """It differs after a write, whichever process made that."""
        with self._connection() as db:
            return db.execute("PRAGMA data_version").fetchone()[0], db.total_changes

    def counts(self) -> dict[str, int]:
        return dict(self._read("SELECT status, count(*) FROM jobs GROUP BY status"))

    def items(self, job: str, prefix: str) -> dict[str, bytes]:
        """By the rest of their names."""
        rows = self._read("SELECT name, data FROM items WHERE job = ? AND name GLOB ?", job, prefix + "*")
        return {name.removeprefix(prefix): data for name, data in rows}

    def times(self, entry: Entry) -> tuple[float | None, float | None]:
        """When it was submitted, and when it ended. An expiry may have been noticed long after."""
        times = {name: float(data) for name, data in self.items(entry.id, "time/").items()}
        return times.get("submitted"), entry.expires if entry.status == Status.EXPIRED else times.get("ended")

    def decided(self, job: str) -> set[str]:
        rows = self._read("SELECT name FROM items WHERE job = ? AND name GLOB 'decision/*'", job)
        return {name.removeprefix("decision/") for (name,) in rows}

    def item(self, job: str, name: str) -> bytes | None:
        rows = self._read("SELECT data FROM items WHERE job = ? AND name = ?", job, name)
        return rows[0][0] if rows else None

    def at(self, unit: Job) -> bool:
        """Whether this job, or this segment of it, is the one that is still to be decided."""
        with self._connection() as db:
            return _at(db, unit)

    def record(self, unit: Job, name: str, data: bytes) -> tuple[bytes, int] | None:
        """The first item of a name is final. Gives that, and how many there are in its folder.

        None if the job has moved on.
        """
        job, folder = unit.id.hex(), name.rpartition("/")[0]
        with self.transaction() as db:
            if not _at(db, unit):
                return None
            if db.execute("INSERT OR IGNORE INTO items VALUES (?, ?, ?)", (job, name, data)).rowcount:
                db.execute("UPDATE jobs SET touched = ? WHERE id = ?", (time.time(), job))
            (first,) = db.execute("SELECT data FROM items WHERE job = ? AND name = ?", (job, name)).fetchone()
            count = "SELECT count(*) FROM items WHERE job = ? AND name GLOB ?"
            return first, db.execute(count, (job, f"{folder}/*")).fetchone()[0]

    def keep(self, job: str, items: Mapping[str, Buffer]) -> None:
        """While the job is open."""
        with self.transaction() as db:
            if _is_open(db, job):
                _keep(db, job, items)

    def advance(self, unit: Job, items: Mapping[str, bytes]) -> None:
        """Accept a segment that is not the last. The dispatcher finds the job overdue, and sends the next."""
        job = unit.id.hex()
        with self.transaction(durable=True) as db:
            if _at(db, unit):
                _drop(db, job, "decision/*", "silent/*", "root", "posting")
                _keep(db, job, {**items, "retired": unit.root})
                db.execute("UPDATE jobs SET touched = 0 WHERE id = ?", (job,))

    def post(self, unit: Job) -> bool:
        """Whether this job or segment is still to be decided, and so may go to Redis."""
        with self.transaction() as db:
            update = "UPDATE jobs SET status = 'running', posted = 1, touched = ? WHERE id = ?"
            return _at(db, unit) and bool(db.execute(update, (time.time(), unit.id.hex())).rowcount)

    def withdrawn(self, job: str) -> None:
        with self.transaction() as db:
            db.execute("UPDATE jobs SET posted = 0 WHERE id = ?", (job,))

    def requeue(self, job: str) -> None:
        """It keeps its decisions, and its place among the oldest."""
        with self.transaction() as db:
            db.execute("UPDATE jobs SET status = 'queued' WHERE id = ? AND status = 'running'", (job,))

    def forget(self, jobs: Iterable[str]) -> None:
        """Delete those that have ended, and give their room back to the disk."""
        with self.transaction(durable=True) as db:
            for job in jobs:
                if db.execute(f"DELETE FROM jobs WHERE id = ? AND NOT {_OPEN}", (job,)).rowcount:
                    _drop(db, job, "*")
        self._read("VACUUM")
        self._read("PRAGMA wal_checkpoint(TRUNCATE)")

    def accept(self, job: str, items: Mapping[str, Buffer]) -> None:
        """`items` has the `output` and the `receipt`."""
        with self.transaction(durable=True) as db:
            if self._end(db, job, Status.ACCEPTED, (None,) * 4):
                _keep(db, job, items)

    def end(
        self,
        job: str,
        status: Status,
        block: str | None = None,
        step: str | None = None,
        reason: str | None = None,
        detail: str | None = None,
        sender: bytes | None = None,
    ) -> None:
        """`sender` is the key of the party whose report this is."""
        with self.transaction(durable=True) as db:
            if self._end(db, job, status, (block, step, reason, detail)) and sender:
                db.execute("INSERT INTO items VALUES (?, 'sender', ?)", (job, sender))

    def expire(self) -> None:
        for (job,) in self._read(f"SELECT id FROM jobs WHERE {_OPEN} AND expires <= ?", time.time()):
            self.end(job, Status.EXPIRED)

    def _end(self, db: sqlite3.Connection, job: str, status: Status, why: Sequence[str | None]) -> bool:
        """A job ends once."""
        update = (
            f"UPDATE jobs SET (status, block, step, reason, detail) = (?,?,?,?,?) WHERE id = ? AND {_OPEN}"
        )
        _drop(db, job, "progress", "posting")
        if ended := bool(db.execute(update, (status, *why, job)).rowcount):
            _keep(db, job, {"time/ended": b"%f" % time.time()})
        return ended

    def _select(self, where: str, *values: object) -> list[Entry]:
        rows = self._read(f"SELECT {', '.join(Entry._fields)} FROM jobs WHERE {where}", *values)
        return [Entry(*row) for row in rows]

    def _read(self, query: str, *values: object) -> list[Any]:
        with self._connection() as db:
            return db.execute(query, values).fetchall()

    @contextmanager
    def transaction(self, durable: bool = False) -> Iterator[sqlite3.Connection]:
        """What is not `durable` survives a killed process, but a power cut may undo it: it is done again."""
        with self._connection() as db:
            db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            db.execute("BEGIN IMMEDIATE")
            with db:
                yield db

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._shared.use(self._connect) as db:
                yield db
        except sqlite3.DatabaseError as error:
            if type(error) not in (sqlite3.OperationalError, sqlite3.DatabaseError):
                raise
            raise Unavailable(f"cannot use {self._path}: {error}") from None

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self._path, timeout=60, isolation_level=None, check_same_thread=False)
        if not db.execute("PRAGMA user_version").fetchone()[0]:
            # SQLite does not wait for the lock that a change of journal mode needs.
            with Lock(self._path.with_suffix(".lock")):
                if not db.execute("PRAGMA user_version").fetchone()[0]:
                    db.executescript(f"PRAGMA journal_mode = WAL; BEGIN; {_SCHEMA}; COMMIT")
        check_version(str(self._path), db.execute("PRAGMA user_version").fetchone()[0])
        return db


def _is_open(db: sqlite3.Connection, job: str) -> bool:
    return bool(db.execute(f"SELECT 1 FROM jobs WHERE id = ? AND {_OPEN}", (job,)).fetchone())


def _at(db: sqlite3.Connection, unit: Job) -> bool:
    job = unit.id.hex()
    root = db.execute("SELECT data FROM items WHERE job = ? AND name = 'root'", (job,)).fetchone()
    return _is_open(db, job) and root == ((unit.root,) if unit.segmented else None)


def _keep(db: sqlite3.Connection, job: str, items: Mapping[str, Buffer]) -> None:
    db.executemany("INSERT OR REPLACE INTO items VALUES (?, ?, ?)", [(job, *item) for item in items.items()])


def _drop(db: sqlite3.Connection, job: str, *patterns: str) -> None:
    db.executemany("DELETE FROM items WHERE job = ? AND name GLOB ?", [(job, name) for name in patterns])
