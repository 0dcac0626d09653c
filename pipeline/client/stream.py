"""Verified text, as each segment of a job is accepted."""

import codecs
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Self

from gkr_hnd.crypto.errors import Unavailable
from gkr_hnd.protocol.job import Job
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.progress import Text

from .results import Result


class Stream(Iterator[str]):
    """The pieces, joined, are `result.generated.text`. Closing it before its end cancels the job.

    A job that is rejected or lost raises as `Client.result` does, and then there is no `result`.
    """

    def __init__(
        self, ledger: Ledger, job: Job, moves: Generator[None, None, Result], cancel: Callable[[str], object]
    ):
        self.job = job.id.hex()
        self._result: Result | None = None
        self._pieces, self._cancel, self._wanted = self._read(ledger, job, moves), cancel, True

    @property
    def result(self) -> Result:
        if self._result is None:
            raise Unavailable("the stream has not reached its end, so it has no result")
        return self._result

    def __next__(self) -> str:
        return next(self._pieces)

    def close(self) -> None:
        if self._wanted and self._result is None:
            self._wanted = False
            self._cancel(self.job)
        self._pieces.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _read(
        self, ledger: Ledger, job: Job, moves: Generator[None, None, Result]
    ) -> Generator[str, None, None]:
        # The decoder keeps half a character until the rest comes, and `text` the start of a stop string.
        decoder, read, given, seen = codecs.getincrementaldecoder("utf-8")("replace"), 0, 0, None
        with closing(moves):
            while self._result is None:
                try:
                    next(moves)
                except StopIteration as end:
                    self._result = end.value
                    piece = end.value.generated.text[given:]
                else:
                    if seen == (seen := ledger.item(self.job, "tokens")) or not seen or not job.stopping:
                        continue
                    if not job.model.pieces:  # its text is the tokenizer's, which reads all tokens at once
                        continue
                    text = job.stopping.text(Text.decode(seen).tokens)
                    piece, read = decoder.decode(text[read:]), max(read, len(text))
                if piece:
                    given += len(piece)
                    yield piece
