"""A table only saves time: with one, without one or with a damaged one, an MSM is the same."""

import random

import pytest

from gkr_hnd.crypto import curve
from gkr_hnd.crypto.commitments.bases import Bases, no_tables
from gkr_hnd.crypto.field import P
from gkr_hnd.workers.home.cache import Cache

# Each digit at either end of its range, for windows that do and do not divide a byte.
EDGES = [0, 1, P - 1, 2**254, 2**254 - 1, *(int(digits * 31, 16) for digits in ("77", "88", "7f", "80"))]


def bases(logs, tables=no_tables):
    points = {log: curve.compress(curve.multiply(curve.G, log)) for log in set(logs)}
    return Bases(len(logs), b"".join(map(points.get, logs)), curve.decompress, tables)


def assert_exact(points, logs, scalars):
    total = sum(log * scalar for log, scalar in zip(logs, scalars, strict=True))
    assert points.msm(scalars) == curve.multiply(curve.G, total % P)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 12, 30, 70, 150])
def test_an_msm_from_a_table(count):
    rng = random.Random(count)
    logs = [3, *(rng.choice([0, 1, P - 1, 2, rng.randrange(P)]) for _ in range(count - 1))]
    plain = bases(logs)
    tabled = bases(logs, {plain.key: plain.tabulate()}.__getitem__)
    for scalars in ([rng.randrange(P) for _ in logs], *([edge] * count for edge in EDGES)):
        assert_exact(tabled, logs, scalars)
    assert_exact(plain, logs, [rng.randrange(P) for _ in logs])


def test_a_table_needs_a_scalar_for_each_point():
    plain = bases([1, 2])
    with pytest.raises(ValueError, match="one scalar for each point"):
        bases([1, 2], lambda key: plain.tabulate()).msm([1, 2, 3])


def test_a_cache_keeps_each_table_under_its_own_key(tmp_path):
    cache, wanted = Cache(tmp_path / "cache"), [bases([1, 2]), bases([2, 1])]
    assert cache.get(wanted[0].key) is None
    cache.fill(wanted)
    assert [cache.get(points.key) for points in wanted] == [points.tabulate() for points in wanted]


def test_a_table_of_shifts_is_not_taken_for_the_bare_points():
    shifted, encoded = bases([1, 2]), b"".join(curve.compress(curve.multiply(curve.G, log)) for log in (1, 2))
    bare = Bases(2, encoded, curve.decompress, shifted=False)
    assert bare.key != shifted.key == Bases(2, encoded, curve.decompress).key


DAMAGE = {
    "empty": lambda data, other: b"",
    "cut short": lambda data, other: data[:-96],
    "lengthened": lambda data, other: data + data[-96:],
    "one bit": lambda data, other: data[:200] + bytes([data[200] ^ 1]) + data[201:],
    "another table's file": lambda data, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_table_is_ignored_and_made_again(tmp_path, damage):
    cache, wanted = Cache(tmp_path), [bases([1, 2]), bases([2, 1])]
    cache.fill(wanted)
    path, other = (tmp_path / points.key.hex() for points in wanted)
    whole = path.read_bytes()
    path.write_bytes(DAMAGE[damage](whole, other.read_bytes()))
    assert cache.get(wanted[0].key) is None
    assert_exact(bases([1, 2], cache.get), [1, 2], [P - 1, P - 2])
    cache.fill(wanted)
    assert path.read_bytes() == whole


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    cache = Cache(tmp_path / "file")
    cache.fill([bases([1, 2])])
    assert_exact(bases([1, 2], cache.get), [1, 2], [5, 7])
