"""Sum-check of a weighted sum of products of multilinear tables, lowest variable first.

A round's message is g(0), g(2), …, g(degree). The verifier sets g(1) = claim − g(0), so the round
equation g(0) + g(1) = claim holds by construction, and a false sum shows in the final claim.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from . import kernels
from .errors import malformed
from .field import ONE, ZERO, P, Packed, Scalar, Vector, inverse
from .transcript import Point, Transcript


class Term(NamedTuple):
    """Σ_i weights[i] · Σ_x Π_k factors[k][i, x]. A factor with one row stands for every i."""

    weights: Vector
    factors: Sequence[Vector | Packed]


class EvaluationClaim(NamedTuple):
    """What is left to prove: that the summand takes `value` at `point`."""

    point: Point
    value: Scalar


class Proved(NamedTuple):
    messages: tuple[Scalar, ...]
    point: Point
    evaluations: list[list[Vector]]  # per term and factor, each row's value at the point


def prove_sumcheck(transcript: Transcript, terms: Sequence[Term], rounds: int, degree: int) -> Proved:
    messages: list[Scalar] = []
    point: list[Scalar] = []
    tables = [kernels.rounds.Factors(*term) for term in terms]
    for _ in range(rounds):
        parts = [factors.message(degree) for factors in tables]
        message = [sum(values, ZERO) % P for values in zip(*parts, strict=True)]
        r = _respond(transcript, message)
        for factors in tables:
            factors.bind(r)
        messages += message
        point.append(r)
    return Proved(tuple(messages), tuple(point), [factors.first() for factors in tables])


def verify_sumcheck(
    transcript: Transcript, claim: Scalar, messages: Sequence[Scalar], rounds: int, degree: int
) -> EvaluationClaim:
    """`rounds` and `degree` come from the statement, never from the proof."""
    if len(messages) != rounds * degree:
        raise malformed(f"a sum-check has {len(messages)} values, not {rounds * degree}")
    point = []
    for j in range(rounds):
        message = messages[j * degree : (j + 1) * degree]
        r = _respond(transcript, message)
        # g_j(1) = g_{j-1}(r_{j-1}) − g_j(0)
        claim = _interpolate([message[0], claim - message[0], *message[1:]], r)
        point.append(r)
    return EvaluationClaim(tuple(point), claim)


def _respond(transcript: Transcript, message: Sequence[Scalar]) -> Scalar:
    transcript.absorb_scalars("round", message)
    return transcript.challenge("r")


def _interpolate(values: Sequence[Scalar], r: Scalar) -> Scalar:
    """g(r) from g(0), g(1), …, by Newton's formula: Σ_k Δ^k g(0)·C(r, k)."""
    result, binomial = values[0], ONE
    for k in range(1, len(values)):
        values = [after - before for before, after in pairwise(values)]
        binomial = binomial * (r - k + 1) * _reciprocal(k) % P
        result += values[0] * binomial
    return result % P


_reciprocal = cache(inverse)
