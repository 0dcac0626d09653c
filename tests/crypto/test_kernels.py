"""The compiled kernels against Python's integers, on any number of threads and on any processor."""

import copy
import ctypes
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from ml_dtypes import bfloat16, finfo
from threadpoolctl import threadpool_info, threadpool_limits

from gkr_hnd.crypto import field, kernels
from gkr_hnd.crypto.commitments.tiles import Tiling
from gkr_hnd.crypto.errors import Overflow, Rejected
from gkr_hnd.crypto.exact.cores import all_cores
from gkr_hnd.crypto.exact.folds import Sums, eq_limbs, fold_matrix
from gkr_hnd.crypto.exact.limbs import to_limbs
from gkr_hnd.crypto.exact.matrix import BOUND, Matrix, matmul
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.kernels import team
from gkr_hnd.crypto.kernels.residues import reduce_digits
from gkr_hnd.crypto.multilinear import eq_table

TYPES = [bfloat16, np.float16, np.float32, np.float64]
every_layout = pytest.mark.parametrize(("kind", "order"), [(kind, o) for kind in TYPES for o in "CF"])


def weights(kind, order, shape, bits=22):
    """A matrix of integers of up to that many bits, and the same as Python's."""
    rng, shift = np.random.default_rng([*shape, bits]), max(bits - 4, 1)
    real = rng.uniform(-15, 15, shape) * 2.0 ** rng.integers(-20, 1, shape)
    stored = (np.rint(real * 2.0**shift) / 2.0**shift).astype(kind, order)
    stored.flags.writeable = False
    return Matrix(stored, shift), (stored.astype(np.float64) * 2.0**shift).astype(np.int64).astype(object)


def scalars(length):
    rng = random.Random(length)
    return field.vector(rng.choice([0, P - 1, 2**254 - 1, rng.randrange(P)]) for _ in range(length))


def assert_product(x, matrix, whole):
    exact = x.astype(object) @ whole
    if abs(exact).max() <= BOUND:
        assert matmul(x, matrix).tolist() == exact.tolist()
    else:
        with pytest.raises(Overflow, match=f"needs {abs(exact).max().bit_length()} bits"):
            matmul(x, matrix)


@every_layout
def test_exact_products_of_every_shape(kind, order):
    for shape in [(1, 1), (1, 9), (9, 1), (8, 4), (23, 67), (261, 7), (3, 2051), (97, 75)]:
        matrix, whole = weights(kind, order, shape)
        for rows in (1, 2, 6, 7, 9, 13, 17, 28):  # alone, and in every mixture of full and slim panels
            assert_product(
                np.random.default_rng(rows).integers(-(2**24), 2**24, (rows, shape[0])), matrix, whole
            )


@every_layout
def test_exact_products_with_outlier_rows_of_every_width(kind, order):
    rng = np.random.default_rng(0)
    for bits in (5, 22, 37, 45, 61):
        matrix, whole = weights(kind, order, (19, 5), bits)
        for wide in range(0, 63, 2):
            x = rng.integers(-3, 4, (1 + wide % 9, 19))
            x[::3] = rng.integers(1 - 2**wide, 2**wide, x[::3].shape)
            assert_product(x, matrix, whole)


@every_layout
@pytest.mark.parametrize("rows", [1, 7])
def test_exact_sums_that_never_cancel(kind, order, rows):
    """Constant odd entries meet the Cauchy–Schwarz bound, and need every bit of the result."""
    entry = 2 ** min(finfo(kind).nmant + 1, 30) - 1
    matrix = Matrix(np.full((301, 2), -entry / 8, kind, order), 3)
    for total in range(51, 65):
        for step in (-2, 0, 2):
            x = np.full((rows, 301), (2**total // (301 * entry) | 1) + step)
            assert_product(x, matrix, np.full((301, 2), -entry, object))


@pytest.mark.parametrize("order", "CF")
def test_exact_reading_of_every_float16(order):
    stored = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    stored = stored[np.isfinite(stored)].reshape(-1, 8)
    matrix, whole = Matrix(stored.T.copy(order), 24), (stored.T.astype(np.float64) * 2**24).astype(np.int64)
    assert matrix.bits == 40
    for copies in (1, 7):
        for row, expected in zip(np.eye(8, dtype=np.int64), whole, strict=True):
            assert (matmul(np.tile(row, (copies, 1)), matrix) == expected).all()


@every_layout
@pytest.mark.parametrize("bits", [5, 26, 27, 48, 49, 62])
def test_exact_folds_and_combinations(kind, order, bits):
    matrix, whole = weights(kind, order, (37, 75), bits)
    assert matrix.bits == abs(whole).max().bit_length()
    assert fold_matrix(matrix, to_limbs(scalars(75))).tolist() == (whole @ scalars(75) % P).tolist()
    for tiling in map(Tiling, (2, 7, 13)):
        (down, across), (height, width) = tiling.grid(whole.shape), tiling.shape
        padded = np.zeros((down * height, across * width), object)
        padded[:37, :75] = whole
        tiles = padded.reshape(down, height, across, width).swapaxes(1, 2).reshape(down * across, -1)
        scales = scalars(len(tiles))
        assert tiling.combine_bytes([matrix] * 2, [scales] * 2) == field.to_bytes(2 * scales @ tiles % P)


@every_layout
def test_exact_folds_of_many_blocks(kind, order):
    matrix, whole = weights(kind, order, (261, 301))
    assert fold_matrix(matrix, to_limbs(scalars(301))).tolist() == (whole @ scalars(301) % P).tolist()
    # 16 × 19 tiles, so that a block of terms ends within a row of them
    tiles = np.pad(whole[:256].astype(np.int64), [(0, 0), (0, 3)]).astype(object)
    tiles, scales = tiles.reshape(16, 16, 19, 16).swapaxes(1, 2).reshape(304, -1), scalars(304)
    cut = Matrix(matrix.stored[:256].copy(order), matrix.shift)
    assert Tiling(8).combine_bytes([cut], [scales]) == field.to_bytes(scales @ tiles % P)


def test_exact_reduction_of_extreme_digits():
    rng = np.random.default_rng(0)
    near_p = [[(P * k + e) >> 22 * i & 2**22 - 1 for i in range(16)] for k in (1, 2**90) for e in (-1, 0, 1)]
    ends = np.array([-(2**63), 2**63 - 1, -1, 0])
    digits = np.vstack([near_p, np.repeat(ends[:, None], 16, 1), rng.choice(ends, (500, 16))])
    numbers = digits.astype(object) @ [1 << 22 * i for i in range(16)]
    assert reduce_digits(digits, 22).tobytes() == field.to_bytes(numbers % P)


def test_shapes_are_checked_before_a_kernel_runs():
    matrix, _ = weights(bfloat16, "F", (8, 4))
    for shape in [(1, 7), (1, 9), (7, 7), (7, 9)]:
        with pytest.raises(ValueError, match="cannot"):
            matmul(np.ones(shape, np.int64), matrix)
    with pytest.raises(ValueError, match="cannot"):
        fold_matrix(matrix, to_limbs(scalars(3)))
    with pytest.raises(ValueError, match="cannot add"):
        Sums(1, 7).add(..., matrix.stored[None, :, None], 22, to_limbs(scalars(4)))


def test_a_copy_reads_its_own_memory():
    stored = np.ones((2, 2), bfloat16)
    matrix = Matrix(stored)
    assert matrix.bits == 1
    copied = copy.deepcopy(matrix)
    stored[:] = 0
    assert matmul(np.array([[1, 2]]), copied).tolist() == [[3, 3]]


def test_helpers_take_chunks_even_after_they_have_slept():
    @ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
    def task(job, chunk):
        taken.append((job, chunk, threading.get_ident()))
        with suppress(threading.BrokenBarrierError):
            meeting.wait(3)

    with all_cores(3):
        for job in range(5):  # a helper that is just falling asleep may miss one
            time.sleep(0.1)
            taken, meeting = [], threading.Barrier(3)
            team.run(team.local.board, ctypes.cast(task, ctypes.c_void_p).value, job, 3)
            assert sorted(entry[:2] for entry in taken) == [(job, 0), (job, 1), (job, 2)]
            if not meeting.broken:
                break
    assert len({thread for *_, thread in taken}) == 3


@pytest.mark.parametrize("length", [1, 2, 3, 37, 64])
def test_exact_eq_tables(length):
    for point in (tuple(scalars(8)), (0, 1, P - 1) * 2):
        assert np.array_equal(eq_limbs(point, length), to_limbs(eq_table(point, length)))


def test_exact_dot_products_of_scalars():
    left, right = [*scalars(9), P - 1, 0], [P - 1] * 11
    a, b = (field.packed(field.to_bytes(side)) for side in (left, right))
    assert kernels.residues.dot(a, b).tobytes() == field.to_bytes([field.dot(left, right)])
    with pytest.raises(ValueError, match="cannot multiply"):
        kernels.residues.dot(a, b[1:])


@pytest.mark.parametrize("data", [bytes(33), field.to_bytes([0, P]), b"\xff" * 32])
def test_packed_scalars_are_as_strict_as_any(data):
    with pytest.raises(Rejected, match="field element"):
        field.packed(data)


def work(threads):
    """Many short jobs, each of several chunks."""
    matrix, _ = weights(bfloat16, "F", (300, 700))
    x, limbs = np.random.default_rng(0).integers(-(2**20), 2**20, (9, 700)), to_limbs(scalars(700))
    with all_cores(threads):
        for side in (matrix, matrix.T):
            expected = x[:, : side.shape[0]] @ side.rows(slice(None))
            for rows in [1, 2, 9] * 10:
                assert (matmul(x[:rows, : side.shape[0]], side) == expected[:rows]).all()
        return fold_matrix(matrix, limbs).tolist()


def test_any_number_of_threads_from_several_callers_at_once():
    with ThreadPoolExecutor(4) as callers:
        alone, *shared = callers.map(work, (1, 2, 3, 8))
    assert shared == [alone] * 3


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_fork_after_or_within_all_cores():
    expected, fork = work(2), multiprocessing.get_context("fork")
    with fork.Pool(1) as after, all_cores(2), fork.Pool(1) as within:
        assert [pool.apply_async(work, (2,)).get(60) for pool in (after, within)] == [expected] * 2


def test_all_cores_leaves_nothing_behind():
    def state():
        blas = {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}
        return blas, sum(thread.name == "kernel helper" for thread in threading.enumerate())

    with threadpool_limits(1):
        with all_cores(3), all_cores(2):
            assert state() == ({3}, 2)
        with pytest.raises(KeyError), all_cores(2):
            raise KeyError
        assert state() == ({1}, 0)


def python(*words, **variables):
    done = subprocess.run(
        [sys.executable, *words], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_same_bits_without_avx2():
    python(
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        Path(__file__).with_name("test_sumcheck.py"),
        Path(__file__).with_name("test_operator_kernels.py"),
        "-k",
        "test_exact",
        NUMBA_CPU_NAME="generic",
    )


@pytest.mark.parametrize("writable", [True, False])
def test_a_package_that_cannot_be_written(tmp_path, writable):
    """Files stand where folders would go, which stops root too."""
    package, cache = tmp_path / "copy_of_crypto", tmp_path / "cache"
    shutil.copytree(Path(kernels.__file__).parents[1], package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels" / "__pycache__").touch()
    cache.mkdir() if writable else cache.touch()
    places = {"PYTHONPATH": str(tmp_path), "XDG_CACHE_HOME": str(cache), "NUMBA_CACHE_DIR": ""}
    python("-c", "import copy_of_crypto.kernels.residues", **places)
    assert bool(list(tmp_path.rglob("*.nbc"))) == writable


def test_an_audit_loads_no_slow_library(tmp_path):
    golden = Path(__file__).parents[1] / "golden" / "v1"
    script = """if True:
        import pathlib, sys, gkr_hnd.pipeline.cli
        for receipt in sys.argv[2:]:
            print(gkr_hnd.pipeline.Client(sys.argv[1]).audit(pathlib.Path(receipt).read_bytes()).job)
        print("numba" in sys.modules or "ml_dtypes" in sys.modules)
    """
    receipts = [golden / f"{kind}.receipt" for kind in ("derived", "field", "gpt2")]
    *jobs, loaded = python(
        "-c", script, shutil.copytree(golden / "home", tmp_path / "home"), *receipts
    ).split()
    assert (len(jobs), loaded) == (3, "False")


def test_exact_bits_of_bfloat16_are_never_read_as_integers():
    stored = np.array([[3, -5]], bfloat16).view(np.uint16)
    assert matmul(np.array([[2]]), Matrix(stored)).tolist() == [[6, -10]]


def test_limbs_that_were_cut_too_wide_give_no_product(monkeypatch):
    monkeypatch.setattr("gkr_hnd.crypto.exact.matrix._width", lambda *_: 52)
    with pytest.raises(ArithmeticError, match="too wide"):
        matmul(np.array([[2**52 - 1]]), Matrix(np.array([[3.0]])))
