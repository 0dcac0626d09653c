"""Provers of the field relation that tell one lie, and prove all else honestly."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.grid import LowRank
from gkr_hnd.protocol.relations import field as relation
from gkr_hnd.protocol.relations.field import GkrArgument
from gkr_hnd.protocol.relations.trace import Trace
from gkr_hnd.protocol.wire.messages import Proof
from support.cheaters import Scene, resigned
from support.parties import Parties, random_corrections, random_input, small_hnd

ROWS, SHAPE = 3, small_hnd(width=9, heads=3, d_ff=7, blocks=1)  # no size is a power of two
WEIGHTS = ["w2", "w1", "gamma2", "wo", "wq", "wk", "wv", "gamma1"]


def field_scene(shape, rows, seed=0, **options):
    parties = Parties.random(shape, seed, relation="field", **options)
    order = parties.order(random_input(shape, rows, seed), random_corrections(shape, rows, seed))
    return Scene(parties, order)


@cache
def scene():
    return field_scene(SHAPE, ROWS)


@cache
def honest():
    """The witness and the signed proof."""
    return scene().prove(scene().execute("0"))


def argument_of(proof):
    return GkrArgument.decode(Proof.decode(proof.body).argument)


def reargued(proof, **changes):
    argument = replace(argument_of(proof), **changes).encode()
    return resigned(scene().keys["prover"], Proof, proof, argument=argument)


def identity(size):
    return np.eye(size, dtype=int).astype(object)


def written_out(table):
    return table @ identity(table.shape[1]) % P


def factored(table):
    return LowRank(table, identity(table.shape[1]))


def off_by_one(table):
    """In the last row and the first column, which the mask keeps."""
    table = written_out(table)
    table[-1, 0] = (table[-1, 0] + 1) % P
    return table


def proved_with(prover=None, **replacements):
    """The witness and proof of a prover whose relation has these names replaced. Nobody else's has."""
    cast = scene()
    with patch.multiple(relation, **replacements):
        return cast.prove(cast.execute("0", prover), prover)


def erring(name, change):
    """A trace in which one tensor is changed, and all that follows is computed from it."""

    class Erring(Trace):
        def keep(self, kept, tensor):
            return super().keep(kept, change(self, tensor) if kept == name else tensor)

    return Erring


@contextmanager
def refused(reason, detail, step=None):
    with pytest.raises(Rejected) as caught:
        yield
    error = caught.value
    assert (type(error), error.reason, error.step) == (Rejected, reason, step), repr(error)
    assert detail in error.detail


def broken(operator):
    return refused(Reason.SUMCHECK, f"the reduction of {operator} does not hold", "verify")
