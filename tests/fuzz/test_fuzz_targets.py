"""The targets of `make fuzz`, on their seeds and on a few hundred seeded mutations of them."""

import random

import pytest
from fuzz_suites import SUITES
from fuzz_targets import feed

SLOW = {"bundle": 60, "output": 100}  # mutations, where each may cost an MSM or an audit
SLOW |= dict.fromkeys(("bundle_2", "bundle_member", "receipt_2", "text_files"), 40)
SLOW |= dict.fromkeys(("bundle_name", "tokenizer_files", "chat_request", "text_request", "relay"), 60)
BYTES = b'\x00\x01\x7f\x80\xff\xc0\xc6\xdd\x91"[{,.-e9 \n'


def mutate(rng, seed):
    data = bytearray(seed)
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        # Headers are short and at the ends, so half of the changes go there.
        at = rng.randrange(len(data) + 1) if rng.random() < 0.5 else rng.randrange(-min(len(data), 128), 128)
        length, other = rng.choice([1, 1, 2, 4, 32]), rng.randrange(len(seed))
        old = data[at : at + length]
        data[at : at + length] = rng.choice(
            [
                bytes(byte ^ 1 << rng.randrange(8) for byte in old),
                bytes([rng.choice(BYTES)]) * length,
                rng.randbytes(length),
                seed[other : other + length],
                old * 2,
                b"",
            ]
        )
    return bytes(data)


@pytest.fixture(scope="module")
def targets(tmp_path_factory):
    return {suite: suite(tmp_path_factory.mktemp("fuzz")) for suite in set(SUITES.values())}


@pytest.mark.parametrize("name", SUITES)
def test_seeds_are_accepted_and_mutants_raise_only_our_errors(targets, name):
    (target, seeds), rng = getattr(targets[SUITES[name]], name)(), random.Random(name)
    for seed in seeds:
        target(seed)
    accepted = [feed(target, mutate(rng, rng.choice(seeds))) for _ in range(SLOW.get(name, 200))]
    assert False in accepted
