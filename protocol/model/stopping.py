"""Where a text ends. Stop strings are sought in the registered bytes of the tokens, never by a decoder."""

from bisect import bisect_left
from collections.abc import Sequence
from enum import StrEnum
from itertools import accumulate
from typing import NamedTuple

from ..registration import Model
from ..wire.messages import Generation


class Why(StrEnum):
    END_TOKEN = "end token"
    STOP_STRING = "stop string"
    LENGTH = "length"


class Ending(NamedTuple):
    count: int  # type: ignore[assignment]  # of new tokens, with the one that ends the text
    why: Why


class Stopping:
    """The rule of one request. `new` is always its new tokens from the first on."""

    def __init__(self, model: Model, generation: Generation):
        self._model, self._limit = model, generation.max_new_tokens
        self._stops = [stop.encode() for stop in generation.stop]

    def ending(self, new: Sequence[int]) -> Ending | None:
        """The first token at which the rule holds."""
        new, ends = new[: self._limit], self._model.ends
        found = [Ending(at, Why.END_TOKEN) for at, token in enumerate(new, 1) if token in ends][:1]
        if self._stops:
            pieces = self._pieces(new)
            text, lengths = b"".join(pieces), list(accumulate(map(len, pieces)))
            matches = (at + len(stop) for stop in self._stops if (at := text.find(stop)) >= 0)
            found += [Ending(bisect_left(lengths, end) + 1, Why.STOP_STRING) for end in matches]
        if len(new) == self._limit:
            found.append(Ending(len(new), Why.LENGTH))
        return min(found, key=lambda ending: ending.count, default=None)

    def text(self, new: Sequence[int]) -> bytes:
        """Without the end token, or from the first stop string on.

        Of a text that goes on, also without a tail that may be the start of a stop string.
        """
        text = b"".join(self._pieces(new))
        cuts = [at for stop in self._stops if (at := text.find(stop)) >= 0]
        if not self.ending(new):
            tails = (stop[:size] for stop in self._stops for size in range(1, len(stop)))
            cuts += [len(text) - len(tail) for tail in tails if text.endswith(tail)]
        return text[: min(cuts, default=None)]

    def _pieces(self, new: Sequence[int]) -> list[bytes]:
        return [b"" if token in self._model.ends else self._model.pieces[token] for token in new]
