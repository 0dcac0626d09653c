import hashlib

import numpy as np
import pytest
from py_ecc.bls.g2_primitives import G1_to_pubkey
from py_ecc.bls.hash_to_curve import hash_to_G1

from gkr_hnd.crypto import curve, field
from gkr_hnd.crypto.commitments import pedersen
from gkr_hnd.crypto.commitments.pedersen import Generators
from gkr_hnd.crypto.commitments.tiles import Tiling
from gkr_hnd.crypto.errors import Rejected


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
