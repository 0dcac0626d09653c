"""Output files, in the format that their name says: real numbers, token ids or field elements."""

import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_BLOB_BYTES
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.text import read_json, read_text

from . import streams
from .csvfile import as_floats, number_cells
from .inputs import Array, format_of, json_array, read_as

log = logging.getLogger("gkr_hnd")

MAX_OUTPUT_TEXT_BYTES = 128 << 20  # the field relation's largest output takes 49 MB

_WORDS = 4  # of 64 bits in a field element, the least significant first
_ELEMENT = "[0-9]{1,78}"
_FLOAT_DIGITS = 15  # a float holds any whole number of so many


def write_output(path: Path, output: Array) -> None:
    """Under .npy, or a name that says no format, field elements are JSON and all else is .npy.

    Release 0.1.0 proposed `--output Y.npy` for every job, so its users' programs read JSON from that name.
    """
    suffix, elements = path.suffix.lower(), output.dtype == object
    if elements and suffix == ".npy":
        log.warning("field elements fit no NumPy type, so %s holds JSON; for an array, name it .npz", path)
    write = _WRITERS.get(suffix, _json if elements else _npy)
    with streams.target(path) as target, files.writing(target) as file:
        write(file, output)


def _npy(file: BinaryIO, output: Array) -> None:
    array = np.ascontiguousarray(output)
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
    file.write(array.data)  # np.save would seek, which a pipe cannot


def _npz(file: BinaryIO, output: Array) -> None:
    np.savez(file, output=_binary(output))


def _safetensors(file: BinaryIO, output: Array) -> None:
    from safetensors.numpy import save

    file.write(save({"output": _binary(output)}))


def _json(file: BinaryIO, output: Array) -> None:
    # Most readers would round a number of 255 bits.
    rows = [list(map(str, row)) for row in output] if output.dtype == object else output.tolist()
    file.write(json.dumps(rows).encode() + b"\n")


def _csv(file: BinaryIO, output: Array) -> None:
    for row in np.atleast_2d(output):
        file.write(",".join(map(repr, row.tolist())).encode() + b"\n")  # repr reads back exactly


_WRITERS: dict[str, Callable[[BinaryIO, Array], None]] = {
    ".npz": _npz,
    ".safetensors": _safetensors,
    ".json": _json,
    ".csv": _csv,
}


def _binary(output: Array) -> Array:
    if output.dtype != object:
        return np.ascontiguousarray(output)
    data = b"".join(int(z).to_bytes(8 * _WORDS, "little") for z in output.flat)
    return np.frombuffer(data, "<u8").reshape(*output.shape, _WORDS)


def read_output(path: Path) -> Array:
    """By its content, since --output takes any name."""
    with streams.source(path, MAX_BLOB_BYTES) as file:
        if (kind := format_of(file)) == ".json":
            return _read_json(file)
        if kind == ".csv":
            return _read_csv(file)
        array = read_as(kind, file)
    if array.dtype == np.uint64 and array.shape[2:] == (_WORDS,):
        elements: Array = sum(array[..., i].astype(object) << 64 * i for i in range(_WORDS))  # type: ignore[assignment]
        return elements
    return array


def _read_json(path: Path) -> Array:
    rows = read_json(path, MAX_OUTPUT_TEXT_BYTES)
    if not isinstance(rows, list):
        raise BadInput(f"{path} is not an output that `gkr-hnd result` wrote")
    return _elements(rows) if _are_elements(rows) else json_array(rows, path)


def _read_csv(path: Path) -> Array:
    text = read_text(path, MAX_OUTPUT_TEXT_BYTES)
    if re.fullmatch(r"[0-9,\r\n]+", text) and _are_elements(rows := [row.split(",") for row in text.split()]):
        return _elements(rows)
    rows = number_cells(text, str(path))
    too_long = any(len(cell) > _FLOAT_DIGITS for row in rows for cell in row)
    return _elements(rows) if too_long and _are_elements(rows) else as_floats(rows)


def _are_elements(rows: list[list[str]]) -> bool:
    return all(
        isinstance(row, list)
        and len(row) == len(rows[0])
        and all(isinstance(z, str) and re.fullmatch(_ELEMENT, z) for z in row)
        for row in rows
    )


def _elements(rows: list[list[str]]) -> Array:
    return np.array([list(map(int, row)) for row in rows], dtype=object)
