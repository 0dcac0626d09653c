"""Checks of what a program passes to `Client`, so that a wrong type is a `BadInput` with its name."""

import math
import operator
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_RECEIPT_BYTES
from gkr_hnd.workers.admission import Demands, parse_ids
from gkr_hnd.workers.home.text import read_bytes

T = TypeVar("T")


def optional(check: Callable[[str, Any], T], name: str, value: object) -> T | None:
    return None if value is None else check(name, value)


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise _wrong(name, "a string", value)
    return value


def path(name: str, value: object) -> str | Path:
    """A string stays one, since it may also name a model on the Hub."""
    if not isinstance(value, str | os.PathLike):
        raise _wrong(name, "a path", value)
    spelled = os.fsdecode(value)
    try:
        usable = b"\0" not in os.fsencode(Path(spelled).expanduser())
    except (RuntimeError, ValueError):  # `~nobody-at-all`, or half a surrogate pair
        usable = False
    if not usable:
        raise BadInput(f"`{name}` is not a possible path: {spelled!r:.80}")
    return spelled if isinstance(value, str) else Path(spelled)


def real(name: str, value: Any) -> float:
    if hasattr(value, "__float__") and not isinstance(value, str | bytes | complex):
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
        except (TypeError, ValueError):
            pass
    raise _wrong(name, "a number", value)


def whole(name: str, value: Any) -> int:
    with suppress(TypeError):
        return operator.index(value)
    if not (number := real(name, value)).is_integer():
        raise BadInput(f"`{name}` must be a whole number, not {number}")
    return int(value)


def timeout(value: object) -> float:
    """None is no limit."""
    if not (seconds := math.inf if value is None else real("timeout", value)) >= 0:
        raise BadInput("the timeout must be a number of seconds, 0 or more")
    return seconds


def callback(name: str, value: object) -> None:
    if value and not callable(value):
        raise _wrong(name, "a function", value)


def array(name: str, value: object) -> NDArray[Any]:
    try:
        return np.asarray(value)
    except ValueError:
        raise BadInput(f"{name} has rows of different lengths") from None
    except (TypeError, RuntimeError) as error:  # a tensor on a GPU, say, or one that needs gradients
        raise BadInput(f"NumPy cannot read {name}: {error}") from None


def arrays(name: str, value: Any) -> Mapping[str, NDArray[Any]]:
    if not hasattr(value, "items"):
        raise _wrong(name, "a mapping from names to arrays", value)
    return {text(f"a key of {name}", key): array(f"correction `{key}`", item) for key, item in value.items()}


def receipt(name: str, value: object) -> bytes:
    """Its bytes, or its file."""
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if not isinstance(value, str | os.PathLike):
        raise _wrong(name, "bytes or a path", value)
    return read_bytes(Path(path(name, value)).expanduser(), MAX_RECEIPT_BYTES)


def several(check: Callable[[str, Any], T], name: str, value: object) -> list[T]:
    """One value, or any number of them."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [check(name, item) for item in value]
    return [] if value is None else [check(name, value)]


def demands(check: object, expect: object, fraction_bits: object, unchecked: bool = False) -> Demands:
    """On an offered model. It opens the checkpoints, and downloads those on the Hub."""
    ids, bits = parse_ids(several(text, "expect", expect)), whole("fraction_bits", fraction_bits)
    if not (checkpoints := several(path, "check", check)):
        if bits != Demands().fraction_bits:
            raise BadInput("--fraction-bits says how to read a checkpoint, and none is given")
        return Demands((), ids, unchecked)
    from ..formats.checkpoint import open_checkpoint
    from ..formats.sources import locate

    return Demands([open_checkpoint(locate(checkpoint)) for checkpoint in checkpoints], ids, unchecked, bits)


def input_values(name: str, value: object) -> NDArray[Any]:
    """Its numbers, or its file."""
    if isinstance(value, str | os.PathLike):
        from ..formats.inputs import read_input

        return read_input(Path(path(name, value)).expanduser())
    return array("the input", value)


def output(name: str, value: object) -> NDArray[Any]:
    """Its numbers, or its file."""
    if isinstance(value, str | os.PathLike):
        from ..formats.outputs import read_output

        return read_output(Path(path(name, value)).expanduser())
    values = array("the output", value)
    # The field relation's outputs are Python integers.
    if values.dtype == object and all(isinstance(item, int | float | np.number) for item in values.flat):
        return values
    if not np.can_cast(values.dtype, np.float64, "same_kind"):
        raise BadInput(f"the output has dtype {values.dtype}; it must hold real numbers")
    return values


def _wrong(name: str, wanted: str, value: object) -> BadInput:
    """Never the value itself, which may be a password or a prompt."""
    return BadInput(f"`{name}` must be {wanted}, not {type(value).__name__}")
