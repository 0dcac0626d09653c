"""From real numbers to integers at scale s = 2^f: q_s(x) = round_away(s·x)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import BadInput, Overflow

STORED_TYPES = ("bfloat16", "float16", "float32", "float64")  # narrowest first
CACHED = 1 << 16  # entries that are widened at a time, so that they are used while in cache


def stored_type(name: str) -> np.dtype[Any]:
    if name == "bfloat16":
        import ml_dtypes  # noqa: F401  (it teaches NumPy that name, and can take a second to load)
    return np.dtype(name)


def type_name(dtype: np.dtype[Any]) -> str:
    """uint16 stands for bfloat16's bits, so that a worker that only reads weights needs no ml_dtypes."""
    return "bfloat16" if dtype == np.uint16 else dtype.name


def pieces(values: NDArray[Any]) -> Iterator[slice]:
    """Runs of whole rows, of about `CACHED` entries each."""
    step = max(1, CACHED * len(values) // max(1, values.size))
    return (slice(top, top + step) for top in range(0, len(values), step))


def quantise(values: NDArray[Any], fraction_bits: int, what: str) -> NDArray[np.float64]:
    """q_s(x). Scaling by 2^f is exact, so float64 holds every result."""
    values = np.asarray(values, np.float64)
    _check(np.atleast_1d(values), fraction_bits, what)
    return _round(values, fraction_bits)


def quantise_narrow(values: NDArray[Any], fraction_bits: int, what: str) -> NDArray[Any]:
    """q_s(x)/s, C-contiguous, in the narrowest type that holds it. That is never wider than x's own."""
    _check(values, fraction_bits, what)
    for kind in map(stored_type, STORED_TYPES):
        stored = np.empty(values.shape, kind)
        for rows in pieces(values):
            exact = _round(values[rows].astype(np.float64), fraction_bits) * 2.0**-fraction_bits
            with np.errstate(over="ignore"):
                stored[rows] = exact
            if (stored[rows] != exact).any():
                break
        else:
            break
    return stored


def _check(values: NDArray[Any], fraction_bits: int, what: str) -> None:
    largest = 0.0
    for rows in pieces(values):
        with np.errstate(invalid="ignore"):  # a signalling NaN
            piece = values[rows].astype(np.float64, copy=False)
        if not np.isfinite(piece).all():
            where = [int(i) for i in np.argwhere(~np.isfinite(piece))[0]]
            where[0] += rows.start
            raise BadInput(f"{what} holds NaN or infinity at {where}; every value must be finite")
        largest = max(largest, piece.max(), -piece.min())
    if largest >= 2.0 ** (62 - fraction_bits):
        raise Overflow(
            f"{what} holds {largest:.3g}, which overflows 62 bits at {fraction_bits} fraction bits; "
            "scale it down, or register the model with fewer --fraction-bits"
        )


def _round(values: NDArray[np.float64], fraction_bits: int) -> NDArray[np.float64]:
    scaled = np.asarray(values * 2.0**fraction_bits)
    # Adding ½ itself would round the float just below ½ up to 1, and odd numbers past 2^52 to even ones.
    scaled += np.copysign(np.nextafter(0.5, 0), scaled)
    np.trunc(scaled, out=scaled)
    scaled += 0.0  # turns −0 into 0
    return scaled
