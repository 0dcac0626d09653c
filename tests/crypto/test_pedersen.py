import hashlib
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from py_ecc.bls.g2_primitives import G1_to_pubkey
from py_ecc.bls.hash_to_curve import hash_to_G1

from gkr_hnd.crypto import curve, field
from gkr_hnd.crypto.commitments import pedersen
from gkr_hnd.crypto.commitments.bases import Bases
from gkr_hnd.crypto.commitments.multiples import Multiples
from gkr_hnd.crypto.commitments.pedersen import Generators
from gkr_hnd.crypto.commitments.tiles import Tiling
from gkr_hnd.crypto.errors import Rejected
from gkr_hnd.crypto.exact.matrix import BOUND, Matrix


def test_generators_are_the_hashes_of_their_numbers():
    domain = b"GKR-HND-PEDERSEN-TILES-V01-CS01-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"
    points = curve.cut(curve.compress(Generators(9).bases.points), 48)
    assert len(set(points)) == 512
    for i in (0, 1, 255, 256, 511):
        assert points[i] == G1_to_pubkey(hash_to_G1(i.to_bytes(4, "big"), domain, hashlib.sha256))


def test_the_digest_names_the_size_and_the_domain(monkeypatch):
    digests = {Generators(3).digest, Generators(3).digest, Generators(4).digest}
    monkeypatch.setattr(pedersen, "DOMAIN", b"another")
    assert len(digests) == 2
    assert Generators(3).digest not in digests


@pytest.mark.parametrize("variables", [-1, 17])
def test_a_size_out_of_range(variables):
    with pytest.raises(Rejected, match="variables"):
        Generators(variables)


def test_a_kept_table_spares_the_hashing(monkeypatch):
    fresh = Generators(4)
    kept = {bases.key: bases.tabulate() for bases in fresh.cached()}
    monkeypatch.delattr(curve, "hash_to_g1")
    again, tile = Generators(4, kept.get), np.arange(-8, 8)
    assert again.bases.points == fresh.bases.points
    assert again.commit(field.from_integers(tile)) == fresh.commit_integers(4, tile)


@pytest.mark.parametrize(
    ("weights", "variables"),
    [(1, 2), (63, 2), (64, 3), (134_515_008, 13), (1_711_376_384, 15), (1 << 40, 16)],
)
def test_a_models_tile_is_near_the_root_of_its_weights(weights, variables):
    assert Tiling.for_model(weights) == Tiling(variables)


def test_multiples_give_the_sum_of_any_integers():
    points, rng = Generators(7).bases.points[: 97 * curve.G1_BYTES], np.random.default_rng(0)
    multiples = Multiples(points)
    edges = [0, 1, 255, 256, 257, 511, 513, 255 << 54, 1 << 61, BOUND]
    for integers in [
        *([sign * edge] * count for edge in edges for sign in (1, -1) for count in (1, 97)),
        *(rng.integers(-(1 << bits), 1 << bits, 90).tolist() for bits in (1, 8, 9, 17, 40, 61)),
        *(range(start, start + 97) for start in range(-600, 600, 97)),
    ]:
        expected = curve.msm(points[: len(integers) * curve.G1_BYTES], [z % field.P for z in integers])
        assert multiples.msm(np.array(integers)) == expected
    with pytest.raises(ValueError, match="more integers than points"):
        multiples.msm(np.ones(98, np.int64))


def test_threads_commit_alike_before_and_after_the_table_is_made(monkeypatch):
    made = []
    monkeypatch.setattr(pedersen, "_LONG", 64)
    monkeypatch.setattr(pedersen, "Multiples", lambda points: made.append(1) or Multiples(points))
    generators, tiling = Generators(6), Tiling(6)
    values = np.random.default_rng(0).integers(-(1 << 17), 1 << 17, (83, 75)).astype(np.float64)
    tiling.commit_band(generators, values[:8])
    assert not made
    with ThreadPoolExecutor(4) as pool:
        encoded = b"".join(pool.map(partial(tiling.commit_band, generators), tiling.bands(values)))
    assert made == [1]
    commitments = Bases(110, encoded, curve.decompress, shifted=False)
    assert tiling.matches(generators, [Matrix(values)], commitments)
    values[-1, -1] += 1
    assert not tiling.matches(generators, [Matrix(values)], commitments)


@pytest.mark.parametrize("threads", [1, 2, 3, 64])
def test_an_msm_is_the_same_on_any_number_of_threads(monkeypatch, threads):
    monkeypatch.setattr(curve, "_SHARE", 4)
    rng = random.Random(0)
    logs, scalars = ([rng.choice([0, 1, 1, rng.randrange(field.P)]) for _ in range(61)] for _ in range(2))
    points = b"".join(curve.multiply(curve.G, log) for log in logs)
    expected = curve.multiply(curve.G, field.dot(logs, scalars))
    assert curve.packed_msm(points, field.to_bytes(scalars), threads) == expected


def test_every_batch_of_commitments_is_checked_for_the_subgroup():
    points = Generators(9).bases.points
    encoded = curve.compress(points)
    assert curve.decompress(encoded) == points
    outside = (1 << 383 | 4).to_bytes(48)  # 4³ + 4 is a square
    for at in (0, 255, 256, 512):
        with pytest.raises(Rejected, match="outside the subgroup"):
            curve.decompress(encoded[: 48 * at] + outside + encoded[48 * at :])
