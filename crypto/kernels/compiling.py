"""How a kernel is compiled and cached, and how it reaches memory by address."""

import hashlib
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

I32, I64 = ir.IntType(32), ir.IntType(64)
signed: Any = types.int64  # Numba would make a float of an unsigned address plus a signed offset
TASK = "void(int64, int64)"  # the address of a job, and which chunk of it to do

# Numba's cache notices a change only in the kernel's own file, and kernels inline code from the others.
_SOURCES = sorted(file.read_bytes() for file in files(__package__).iterdir() if file.name.endswith(".py"))
_VERSION = hashlib.sha256(b"".join(_SOURCES)).hexdigest()[:12]


def kernel(signature: str, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile now, for these types alone. A `TASK` becomes a C function, and has an `address`."""
    compiler = numba.cfunc if signature == TASK else numba.njit
    options |= {"error_model": "numpy"} | ({} if signature == TASK else {"nogil": True})

    def compiled(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_VERSION}"
        try:  # beside the source, or in the user's cache folder if the package is read-only
            return compiler(signature, cache=True, **options)(function)
        except (RuntimeError, OSError):  # neither can be written
            return compiler(signature, **options)(function)

    return compiled


def part(function: Callable[..., Any]) -> Any:
    """A part of kernels, which Python does not call."""
    return numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """A part of kernels that is written in LLVM's own language, by emit(builder, *arguments)."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], arguments, strict=True)
            value = emit(builder, *(context.cast(builder, *each) for each in given))
            return context.get_dummy_value() if value is None else value

        def typed(_: Any, *given: Any) -> Any:
            return result(types.StarArgTuple.from_types(given)), generate

        typed.__name__ = emit.__name__
        return intrinsic(typed)

    return define


def pointer(b: Any, address: Any, kind: Any, offset: int = 0) -> Any:
    """To a value of that kind, `offset` bytes past the address."""
    return b.inttoptr(b.add(address, I64(offset)), kind.as_pointer())


@instruction(types.CPointer(types.int64), types.int64)
def integers_at(b: Any, address: Any) -> Any:
    return pointer(b, address, I64)


@instruction(types.CPointer(types.float64), types.int64)
def floats_at(b: Any, address: Any) -> Any:
    return pointer(b, address, ir.DoubleType())


def scratch(size: int) -> Any:
    """An instruction that gives the address of `size` bytes of its kernel's stack."""

    def reserve(b: Any) -> Any:
        space = cgutils.alloca_once(b, ir.IntType(8), size)
        space.align = 64
        return b.ptrtoint(space, I64)

    return instruction(types.int64)(reserve)


def passing(job: Any) -> tuple[Any, Any]:
    """For a named tuple of integers, two instructions: one gives its address, and one reads it there."""
    kind = types.NamedUniTuple(types.int64, len(job._fields), job)

    def address_of(b: Any, value: Any) -> Any:
        return b.ptrtoint(cgutils.alloca_once_value(b, value), I64)

    def read(b: Any, address: Any) -> Any:
        return b.load(pointer(b, address, ir.ArrayType(I64, kind.count)))

    return instruction(types.int64, kind)(address_of), instruction(kind, types.int64)(read)
