"""The prover's messages, as the one description of the reduction sees them.

The reduction is written as the verifier runs it. Wherever it needs a message it also says how a prover
makes that from the trace, so the prover runs the same code and cannot fall out of step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from gkr_hnd.crypto.errors import Reason, Rejected, malformed
from gkr_hnd.crypto.field import Scalar
from gkr_hnd.crypto.grid import Table, prove_grid
from gkr_hnd.crypto.sumcheck import EvaluationClaim, verify_sumcheck
from gkr_hnd.crypto.transcript import Point, Transcript

from .trace import Trace

Make = Callable[[Trace], Iterable[Scalar]]


class Reduced(NamedTuple):
    """The summand must take `value` at (row, column), where its first factors are `revealed`."""

    row: Point
    column: Point
    value: Scalar
    revealed: tuple[Scalar, ...]


class Channel(ABC):
    def __init__(self, transcript: Transcript):
        self.transcript = transcript

    @abstractmethod
    def expect(self, value: Scalar, expected: Scalar, operator: str) -> None: ...

    @abstractmethod
    def _next(self, count: int, make: Make) -> tuple[Scalar, ...]: ...

    def receive(self, label: str, count: int, make: Make) -> tuple[Scalar, ...]:
        values = self._next(count, make)
        self.transcript.absorb_scalars(label, values)
        return values

    def sumcheck(
        self,
        value: Scalar,
        rounds: int,
        degree: int,
        reveal: int,
        prove: Callable[[Transcript, Trace], Iterable[Scalar]],
    ) -> tuple[EvaluationClaim, tuple[Scalar, ...]]:
        """`prove` gives the rounds' messages, then `reveal` evaluations at their point."""
        sent = self._next(rounds * degree + reveal, lambda trace: prove(self.transcript.fork(), trace))
        claim = verify_sumcheck(self.transcript, value, sent[: rounds * degree], rounds, degree)
        self.transcript.absorb_scalars("evaluations", revealed := sent[rounds * degree :])
        return claim, revealed

    def grid(
        self,
        value: Scalar,
        shape: tuple[int, int],
        degree: int,
        reveal: int,
        factors: Callable[[Trace], list[Table]],
    ) -> Reduced:
        """value = Σ_{t,j} Π factors[t, j], over `shape` row and column variables."""

        def prove(transcript: Transcript, trace: Trace) -> list[Scalar]:
            messages, evaluations = prove_grid(transcript, factors(trace), shape, degree)
            return [*messages, *evaluations[:reveal]]

        (point, value), revealed = self.sumcheck(value, sum(shape), degree, reveal, prove)
        return Reduced(point[shape[1] :], point[: shape[1]], value, revealed)


class Proving(Channel):
    def __init__(self, transcript: Transcript, trace: Trace):
        super().__init__(transcript)
        self._trace = trace
        self.sent: list[Scalar] = []

    def expect(self, value: Scalar, expected: Scalar, operator: str) -> None:
        """Judging is the verifier's part."""

    def _next(self, count: int, make: Make) -> tuple[Scalar, ...]:
        self.sent += (values := tuple(make(self._trace)))
        return values


class Verifying(Channel):
    def __init__(self, transcript: Transcript, sent: Sequence[Scalar]):
        super().__init__(transcript)
        self._sent, self._at = tuple(sent), 0

    def expect(self, value: Scalar, expected: Scalar, operator: str) -> None:
        if value != expected:
            raise Rejected(Reason.SUMCHECK, f"the reduction of {operator} does not hold")

    def finish(self) -> None:
        if self._at != len(self._sent):
            raise malformed("the proof goes on after the reduction")

    def _next(self, count: int, make: Make) -> tuple[Scalar, ...]:
        self._at += count
        if self._at > len(self._sent):
            raise malformed("the proof ends before the reduction does")
        return self._sent[self._at - count : self._at]
