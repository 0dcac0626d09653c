"""The C API of blst, which the blspy and ckzg extensions export. Only `curve` and `multiples` call it."""

import ctypes
import importlib.util
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_char_p, c_size_t, c_void_p, create_string_buffer
from multiprocessing import cpu_count
from typing import Any, TypeVar

from .errors import Unavailable, malformed

CORES = cpu_count()

T = TypeVar("T")
R = TypeVar("R")

_POINTER, _SIZE = c_void_p, c_size_t
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    # name: (result, arguments…)
    "p1_affine_generator": (_POINTER,),
    "p2_generator": (_POINTER,),
    "hash_to_g1": (None, _POINTER, _POINTER, _SIZE, _POINTER, _SIZE, _POINTER, _SIZE),
    "p1_uncompress": (ctypes.c_int, _POINTER, _POINTER),
    "p2_uncompress": (ctypes.c_int, _POINTER, _POINTER),
    "p1_deserialize": (ctypes.c_int, _POINTER, _POINTER),
    "p1_affine_serialize": (None, _POINTER, _POINTER),
    "p1_affine_compress": (None, _POINTER, _POINTER),
    "p2_affine_compress": (None, _POINTER, _POINTER),
    "p1_affine_in_g1": (ctypes.c_bool, _POINTER),
    "p2_affine_in_g2": (ctypes.c_bool, _POINTER),
    "p1_from_affine": (None, _POINTER, _POINTER),
    "p1_to_affine": (None, _POINTER, _POINTER),
    "p1s_to_affine": (None, _POINTER, _POINTER, _SIZE),
    "p2_to_affine": (None, _POINTER, _POINTER),
    "p1_add_or_double_affine": (None, _POINTER, _POINTER, _POINTER),
    "p1_add_or_double": (None, _POINTER, _POINTER, _POINTER),
    "p1_double": (None, _POINTER, _POINTER),
    "p1_cneg": (None, _POINTER, ctypes.c_bool),
    "p1s_add": (None, _POINTER, _POINTER, _SIZE),
    "p1s_mult_wbits_precompute": (None, _POINTER, _SIZE, _POINTER, _SIZE),
    "p1_mult": (None, _POINTER, _POINTER, _POINTER, _SIZE),
    "p2_mult": (None, _POINTER, _POINTER, _POINTER, _SIZE),
    "p1s_mult_pippenger_scratch_sizeof": (_SIZE, _SIZE),
    "p1s_mult_pippenger": (None, _POINTER, _POINTER, _SIZE, _POINTER, _SIZE, _POINTER),
    "p1s_tile_pippenger": (None, _POINTER, _POINTER, _SIZE, _POINTER, _SIZE, _POINTER, _SIZE, _SIZE),
    "miller_loop_n": (None, _POINTER, _POINTER, _POINTER, _SIZE),
    "fp12_finalverify": (ctypes.c_bool, _POINTER, _POINTER),
    "fp12_one": (_POINTER,),
}


def _load() -> dict[str, Any]:
    carrier = "blspy" if sys.version_info < (3, 13) else "ckzg"
    spec = importlib.util.find_spec(carrier)
    if spec is None:
        raise Unavailable(f"the package {carrier} is missing; install gkr-hnd again")
    library, functions = ctypes.CDLL(spec.origin), {}
    for name, (result, *arguments) in _SIGNATURES.items():
        functions[name] = getattr(library, f"blst_{name}")
        functions[name].restype, functions[name].argtypes = result, arguments
    return functions


FUNCTIONS = _load()


def call(name: str, size: int, *arguments: Any) -> bytes:
    """blst writes its result through the first argument."""
    result = create_string_buffer(size)
    if FUNCTIONS[name](result, *arguments):
        raise malformed("a point is not on the curve")
    return result.raw


def array(items: bytes) -> Any:
    """blst takes an array of pointers; a null second one means that the items follow the first."""
    return (c_char_p * 2)(items, None)


def on_all_cores(work: Callable[[T], R], parts: Sequence[T]) -> list[R]:
    """ctypes releases the GIL. The threads end with the call, so that none is left to meet a fork."""
    if len(parts) < 2:
        return list(map(work, parts))
    pool = ThreadPoolExecutor(CORES)
    try:
        return list(pool.map(work, parts))
    finally:
        pool.shutdown(cancel_futures=True)
