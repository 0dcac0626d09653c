"""hnd-tiny against the published vectors, for the product and for the restatement."""

import numpy as np
import pytest
from support import reference
from support.cheaters import executing_with, tables_of
from support.parties import VECTORS, Parties, hnd_tiny

from gkr_hnd.workers import requester

EXPECTED = dict(np.load(VECTORS / "expected.npz"))
POLICIES = {"derived": None, "supplied": dict(np.load(VECTORS / "corrections.npz"))}
INPUT = np.load(VECTORS / "input.npy")
CORRECTIONS = {name: EXPECTED[name].tolist() for name in ("c1", "c2", "cq", "ck")}


@pytest.fixture(scope="module")
def parties():
    return Parties.of(*hnd_tiny())


@pytest.mark.parametrize("policy", POLICIES)
def test_the_restatement_gives_every_value(policy):
    boundaries, corrections = reference.forward(*hnd_tiny(), 20, INPUT, POLICIES[policy])
    assert boundaries == EXPECTED[policy].tolist()
    assert (corrections == CORRECTIONS) == (policy == "derived")


@pytest.mark.parametrize("policy", POLICIES)
def test_a_verified_run_gives_every_boundary(parties, policy):
    order = parties.order(INPUT, POLICIES[policy])
    decisions, boundaries = parties.decisions(order)
    assert [tables_of(boundary)[0].tolist() for boundary in boundaries] == EXPECTED[policy].tolist()

    receipt = parties.verifier.conclude(order.job, decisions)
    output = requester.accept(order.job, receipt, boundaries[-1])
    assert output.dtype == np.float64
    assert (output * 2**20).tolist() == EXPECTED[policy][-1].tolist()
    assert abs(output - EXPECTED["float_output"]).max() < 1e-3 * abs(EXPECTED["float_output"]).max()
    assert parties.audit(receipt).chain.output == boundaries[-1].digest


def test_the_derived_corrections(parties):
    derived = {}

    def record(honest, name, derive):
        table = honest(name, derive)
        derived.setdefault(name, []).append(table.reshape(EXPECTED[name].shape[1:]).tolist())
        return table

    with executing_with(correction=record):
        parties.decisions(parties.order(INPUT))
    assert derived == CORRECTIONS
