"""Accepted segments, found again by the tokens that they cover. No conversation needs an id."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from gkr_hnd.crypto.errors import Rejected
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.limits import MAX_RECEIPT_BYTES
from gkr_hnd.protocol.wire.signed import Signed

from .progress import Progress, Reusable, Usage
from .shelf import Shelf

_KIND = "segments"


def offer(shelf: Shelf, key: SecretKey, job: Job, progress: Progress) -> None:
    """`key` is the verifier's."""
    rows, chosen = progress.course.rows, bool(progress.parts[-1].tokens)
    name = _name(job, progress.course.sequence(job), rows, chosen)
    shelf.put(job.request.client, _KIND, name, Signed.by(key, Reusable(name, progress)).encode())


def begin(shelf: Shelf, job: Job) -> Progress:
    """The most rows whose tokens, and the one that their last head chose, are the start of the prompt."""
    client, prompt = job.request.client, job.given
    names = set(shelf.names(client, _KIND))
    lengths = {int(start) for name in names if (start := name.partition("-")[0]).isdecimal()}
    for rows in sorted((rows for rows in lengths if 0 < rows < len(prompt)), reverse=True):
        for name in names & {_name(job, prompt, rows, chosen) for chosen in (True, False)}:
            data = shelf.get(client, _KIND, name) or b""
            with suppress(Rejected):
                kept = Signed.decode(data).open(Reusable, [job.request.verifier])
                if kept.name == name and len(data) < MAX_RECEIPT_BYTES // 2:  # the receipt will hold them all
                    progress = kept.progress
                    return replace(progress, course=replace(progress.course, new=()), usage=Usage(rows))
    return Progress()


def _name(job: Job, tokens: Sequence[int], rows: int, chosen: bool) -> str:
    """Segments serve only the same model and parties."""
    request = job.request
    parties = (b"".join([a.prover, *a.evaluators]) for a in request.assignments)
    known = token_boundary(tokens[: rows + chosen]).digest
    key = digest("reuse", request.model, request.client, request.verifier, known, *parties)
    return f"{rows}-{key[:24].hex()}"
