"""hnd-tiny chooses the bytes that PyTorch chose."""

import json

import pytest
from support.generating import generate
from support.parties import VECTORS, Parties, hnd_tiny

CASES = json.loads((VECTORS / "greedy.json").read_text())


@pytest.fixture(scope="module")
def parties():
    return Parties.of(*hnd_tiny())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["prompt"][:5])
def test_the_verified_text_is_the_expected_one(parties, case):
    receipt, tokens = generate(parties, list(case["prompt"].encode()), len(case["text"]))
    assert bytes(tokens).decode() == case["text"]
    assert list(parties.audit(receipt).chain.tokens) == tokens
