"""Seeds that we drew for jobs whose answers never came.

A prover that dislikes a sample can stall, and clients retry. With a fresh seed each time it could choose
among samples, so the retry takes the seed of the job that it repeats.
"""

from dataclasses import dataclass, replace

from gkr_hnd.protocol.wire.encoding import Digest, Record
from gkr_hnd.protocol.wire.messages import Generation

from .ledger import Ledger

_TABLE = """CREATE TABLE IF NOT EXISTS seeds (
    question BLOB NOT NULL, job TEXT NOT NULL, seed INTEGER NOT NULL, timed_out INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (question, job)
)"""
_STATUS = "(SELECT status FROM jobs WHERE id = job)"


@dataclass(frozen=True)
class Question(Record):
    """A record, so that its digest stays the same when a later release adds an option."""

    tag = "question"

    model: Digest
    generation: Generation


def question(model: bytes, generation: Generation) -> bytes:
    """The same for the same model, prompt and options, whatever the seed."""
    unseeded = replace(generation, decoding=replace(generation.decoding, seed=0))
    return Question(model, unseeded).digest()


def owed(ledger: Ledger, asked: bytes) -> int | None:
    """Jobs that are merely open owe nothing."""
    with ledger.transaction() as db:
        db.execute(_TABLE)
        unanswered = f"timed_out OR {_STATUS} NOT IN ('queued', 'running', 'accepted')"
        row = db.execute(f"SELECT seed FROM seeds WHERE question = ? AND ({unanswered})", (asked,)).fetchone()
    return row[0] if row else None


def note(ledger: Ledger, asked: bytes, job: str, seed: int) -> None:
    """This job has the seed now."""
    with ledger.transaction() as db:
        db.execute("DELETE FROM seeds WHERE question = ? AND seed = ?", (asked, seed))
        db.execute(f"DELETE FROM seeds WHERE NOT timed_out AND coalesce({_STATUS}, 'accepted') = 'accepted'")
        db.execute("INSERT INTO seeds (question, job, seed) VALUES (?, ?, ?)", (asked, job, seed))


def timed_out(ledger: Ledger, job: str) -> None:
    with ledger.transaction() as db:
        db.execute(_TABLE)
        db.execute("UPDATE seeds SET timed_out = 1 WHERE job = ?", (job,))
