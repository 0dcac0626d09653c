import random
from math import prod

import pytest
from support.parties import rejected
from support.reference import extension

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.sumcheck import Term, prove_sumcheck, verify_sumcheck
from gkr_hnd.crypto.transcript import Transcript

RAGGED = [(1, 5), (3, 8), (2, 1), (2, 3)]  # rows and length of each term


def instance(shapes, degree):
    """Terms and their sum. A third factor has one row, which stands for all."""
    rng = random.Random(0)

    def table(*shape):
        return field.vector(rng.randrange(P) for _ in range(prod(shape))).reshape(shape)

    terms = [
        Term(table(rows), [table(rows if k < 2 else 1, length) for k in range(degree)])
        for rows, length in shapes
    ]
    return terms, sum(term.weights @ prod(term.factors).sum(axis=1) for term in terms) % P


def at(terms, point):
    return [[[extension(row, point, P) for row in factor] for factor in term.factors] for term in terms]


def summand(terms, point):
    values = (prod(map(field.vector, factors)) for factors in at(terms, point))
    return sum(term.weights @ value for term, value in zip(terms, values, strict=True)) % P


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("shapes", "rounds"), [([(2, 1)], 0), ([(1, 2)], 1), (RAGGED, 3), (RAGGED, 5)])
def test_a_true_sum_reduces_to_a_true_evaluation(shapes, rounds, degree):
    terms, total = instance(shapes, degree)
    proved = prove_sumcheck(Transcript(b"s"), terms, rounds, degree)
    point, value = verify_sumcheck(Transcript(b"s"), total, proved.messages, rounds, degree)
    assert (point, value) == (proved.point, summand(terms, point))
    assert [[list(factor) for factor in term] for term in proved.evaluations] == at(terms, point)


@pytest.mark.parametrize("degree", [2, 5])
def test_exact_messages_at_the_edges_of_the_field(degree):
    """Entries need not be reduced."""
    rng, edges = random.Random(0), [0, 1, P - 1, P - 2, P // 2, 2**254 - 1, 2**254, P, -1, P**2]
    factors = [field.vector(rng.choices(edges, k=3 * 64)).reshape(3, 64) for _ in range(degree)]
    weights = field.vector([P - 1, -2, P + 3])
    proved = prove_sumcheck(Transcript(b"s"), [Term(weights, factors)], 6, degree)
    messages = []
    for r in proved.point:
        *lines, factors = (
            [f[:, ::2] + x * (f[:, 1::2] - f[:, ::2]) % P for f in factors]
            for x in (0, *range(2, degree + 1), r)
        )
        messages += [weights @ prod(line).sum(axis=1) % P for line in lines]
    assert list(proved.messages) == messages


def test_a_false_sum_reduces_to_a_false_evaluation():
    terms, total = instance(RAGGED, 2)
    messages = prove_sumcheck(Transcript(b"s"), terms, 3, 2).messages
    point, value = verify_sumcheck(Transcript(b"s"), (total + 1) % P, messages, 3, 2)
    assert value != summand(terms, point)


@pytest.mark.parametrize("index", range(6))
def test_each_message_is_absorbed_before_its_challenge(index):
    terms, total = instance(RAGGED, 2)
    proved = prove_sumcheck(Transcript(b"s"), terms, 3, 2)
    messages = [(x + (i == index)) % P for i, x in enumerate(proved.messages)]
    point, value = verify_sumcheck(Transcript(b"s"), total, messages, 3, 2)
    assert [a == b for a, b in zip(point, proved.point, strict=True)] == [j < index // 2 for j in range(3)]
    assert value != summand(terms, point)


@pytest.mark.parametrize("length", [0, 4, 5, 7, 8, 9])
def test_rounds_and_degree_come_from_the_statement(length):
    with rejected(Reason.MALFORMED):
        verify_sumcheck(Transcript(b"s"), 0, [0] * length, 3, 2)
