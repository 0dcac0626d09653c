"""A sum-check over rows and columns is the plain sum-check of the tables written out."""

import random

import numpy as np
import pytest
from support.reference import extension

from gkr_hnd.crypto import field
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.grid import prove_grid
from gkr_hnd.crypto.sumcheck import Term, prove_sumcheck
from gkr_hnd.crypto.transcript import Transcript

TABLE, ROW, COLUMN, CONSTANT = (3, 5), (1, 5), (3, 1), (1, 1)


def written_out(factor, variables):
    """Row by row over the whole cube. An axis of one entry is repeated, and any other padded with zeros."""
    cube = [1 << count for count in variables]
    padding = [(0, 0 if have == 1 else want - have) for have, want in zip(factor.shape, cube, strict=True)]
    return field.vector(map(int, np.broadcast_to(np.pad(factor, padding), cube).flat))


@pytest.mark.parametrize(
    ("variables", "shapes"),
    [
        ((2, 3), [TABLE, TABLE]),
        ((2, 3), [TABLE, ROW, COLUMN, COLUMN]),
        ((2, 3), [TABLE, TABLE, COLUMN, ROW]),
        ((2, 3), [TABLE, CONSTANT]),
        ((2, 3), [ROW, COLUMN]),
        ((0, 3), [ROW, ROW]),
        ((2, 0), [COLUMN, COLUMN, CONSTANT]),
        ((0, 0), [CONSTANT, CONSTANT]),
    ],
)
def test_messages_and_evaluations(variables, shapes):
    rng, degree = random.Random(0), len(shapes)
    factors = [field.vector(rng.randrange(P) for _ in range(h * w)).reshape(h, w) for h, w in shapes]
    tables = [written_out(factor, variables) for factor in factors]
    term = Term(field.vector([1]), [table[None] for table in tables])
    plain = prove_sumcheck(Transcript(b"s"), [term], sum(variables), degree)
    messages, values = prove_grid(Transcript(b"s"), factors, variables, degree)
    assert messages == plain.messages
    assert values == [extension(table, plain.point, P) for table in tables]
