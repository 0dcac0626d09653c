"""Input and correction arrays, from the files that people keep them in. Shapes are the requester's matter."""

import io
import math
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_BLOB_BYTES, require
from gkr_hnd.workers.home.text import quote, read_json, read_text, reading

from . import streams, tensorfile
from .csvfile import parse_csv

MAX_TEXT_BYTES = 32 << 20  # parsed, text takes many times its size
MAX_ARRAYS = 4096
# Real numbers hardly compress, but a small table of ones does.
MAX_EXPANSION, FREE_EXPANSION_BYTES = 100, 64 << 20

_FORMATS = (".npy", ".npz", ".safetensors", ".json", ".csv")
_NPY_HEADER_BYTES = 1 << 14
_CHUNK = 1 << 20

Array = NDArray[Any]


def read_input(path: Path) -> Array:
    """The one array of a .npy, .npz, .safetensors, .json or .csv file. A pipe's content says its format."""
    if (kind := path.suffix.lower()) not in _FORMATS and not streams.is_stream(path):
        raise BadInput(f"{path}: the name of an input must end in one of {', '.join(_FORMATS)}")
    with streams.source(path, MAX_BLOB_BYTES) as file:
        return read_as(kind if kind in _FORMATS else format_of(file), file)


def read_as(kind: str, path: Path) -> Array:
    """Whatever the file is called."""
    if kind == ".csv":
        return parse_csv(read_text(path, MAX_TEXT_BYTES), str(path))
    if kind == ".json":
        return json_array(read_json(path, MAX_TEXT_BYTES), path)
    (array,) = (_read_safetensors if kind == ".safetensors" else _read_numpy)(path, single=True).values()
    return array


def format_of(path: Path) -> str:
    """The extension that suits a file's first bytes."""
    start, _ = tensorfile.peek(path)
    if start.startswith((npy.MAGIC_PREFIX, b"PK\x03\x04")):
        return ".npy"
    if start[4:9] == b"\0\0\0\0{":
        return ".safetensors"
    text = start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")  # past the mark of any encoding
    return ".json" if text.startswith((b"[", b"{")) else ".csv"


def read_corrections(path: Path) -> dict[str, Array]:
    """The named arrays of a .npz or .safetensors file."""
    if path.suffix.lower() not in (".npz", ".safetensors") and not streams.is_stream(path):
        raise BadInput(f"{path}: the name of a corrections file must end in .npz or .safetensors")
    with streams.source(path, MAX_BLOB_BYTES) as file:
        kind = path.suffix.lower() if file == path else format_of(file)
        return (_read_safetensors if kind == ".safetensors" else _read_numpy)(file, single=False)


def _check_names(path: Path, names: list[str], single: bool) -> None:
    if not names:
        raise BadInput(f"{path} holds no array")
    if single and len(names) > 1:
        raise BadInput(f"{path} holds {len(names):,} arrays, {quote(names)}; save the input alone")
    require(f"the number of arrays in {path}", len(names), MAX_ARRAYS)
    if len(set(names)) < len(names):
        raise BadInput(f"{path} holds two arrays of one name; keep one")


def _check_size(path: Path, shapes: Iterable[tuple[int, ...]]) -> None:
    """Counted as float64, which every number is about to become."""
    size = 8 * sum(map(math.prod, shapes))
    require(f"the size in bytes of {path}, as float64,", size, MAX_BLOB_BYTES)


def _read_safetensors(path: Path, single: bool) -> dict[str, Array]:
    entries = tensorfile.read_header(path)
    _check_names(path, [entry.key for entry in entries], single)
    for entry in entries:
        if entry.dtype not in tensorfile.REALS:
            raise _not_real(f"array {quote(entry.key)} of {path}", entry.dtype)
    _check_size(path, (entry.shape for entry in entries))
    # Callers get only NumPy's own dtypes; float32 holds every bfloat16.
    return {e.key: e.read().astype(np.float32) if e.dtype == "BF16" else e.read() for e in entries}


def _read_numpy(path: Path, single: bool) -> dict[str, Array]:
    """As in np.load, the contents tell .npy from .npz."""
    start, size = tensorfile.peek(path)
    with reading(path), path.open("rb") as file:
        if start.startswith(b"PK"):
            return _read_npz(path, file, size, single)
        if not single:
            raise BadInput(f"{path} is not a .npz archive; save the named tables with numpy.savez")
        header = _npy_header(file, size, str(path))
        _check_size(path, [header[0]])
        return {"": _npy_data(file, *header, str(path))}


def _read_npz(path: Path, file: IO[bytes], size: int, single: bool) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            names = [member.filename.removesuffix(".npy") for member in members]
            if any(name.endswith("/data.pkl") for name in names):
                raise BadInput(f"{path} is a PyTorch pickle; save `tensor.numpy()` with numpy.save or savez")
            _check_names(path, names, single)
            _check_expansion(path, members, size)
            return dict(zip(names, _read_members(path, archive), strict=True))
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError) as error:
        raise _damaged(str(path), quote(str(error))) from None


def _check_expansion(path: Path, members: list[zipfile.ZipInfo], size: int) -> None:
    # zipfile puts no bound on what one read of bzip2 or LZMA gives.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise BadInput(f"{path} is compressed in a way that NumPy does not use; save it with numpy.savez")
    expanded = sum(member.file_size for member in members)
    if expanded > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * size):
        raise BadInput(
            f"{path} would expand from {size:,} bytes to {expanded:,}, more than {MAX_EXPANSION} times; "
            "if that is meant, save it uncompressed, with numpy.savez"
        )


def _read_members(path: Path, archive: zipfile.ZipFile) -> list[Array]:
    """Every header is checked before any array is allocated."""
    headers = []
    for member in archive.infolist():
        what = f"{quote(member.filename)} in {path}"
        with archive.open(member) as file:
            headers.append((member, what, _npy_header(file, member.file_size, what), file.tell()))
    _check_size(path, (header[0] for _, _, header, _ in headers))
    arrays = []
    for member, what, header, offset in headers:
        with archive.open(member) as file:
            file.read(offset)
            arrays.append(_npy_data(file, *header, what))
    return arrays


def _npy_header(file: IO[bytes], size: int, what: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Shape, Fortran order and dtype, once they fit the file's true size. Leaves `file` at the data."""
    start = io.BytesIO(file.read(_NPY_HEADER_BYTES))  # so that a lying header length allocates nothing
    if not start.getvalue().startswith(npy.MAGIC_PREFIX):
        raise BadInput(f"{what} is not a NumPy array file; save it with numpy.save")
    try:
        old = npy.read_magic(start) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(start)
    except Exception as error:  # NumPy lets through whatever Python's tokenizer and parser raise
        raise _damaged(what, quote(str(error))) from None
    if dtype.kind not in "biuf":
        raise _not_real(what, quote(str(dtype)))
    if len(shape) > 32 or any(type(length) is not int or not 0 <= length < 1 << 63 for length in shape):
        raise _damaged(what, "its shape is impossible")
    if (claimed := math.prod(shape) * dtype.itemsize) != (true := size - start.tell()):
        raise _damaged(what, f"shape {quote(shape)} needs {claimed:,} bytes, and it has {true:,}")
    file.seek(start.tell())
    return shape, fortran, dtype


def _npy_data(
    file: IO[bytes], shape: tuple[int, ...], fortran: bool, dtype: np.dtype[Any], what: str
) -> Array:
    data, size = bytearray(), math.prod(shape) * dtype.itemsize
    while chunk := file.read(min(_CHUNK, size - len(data))):  # grows only with bytes that are really there
        data += chunk
    try:
        array = np.ndarray(shape, dtype, data, order="F" if fortran else "C")
    except (TypeError, ValueError) as error:
        raise _damaged(what, quote(str(error))) from None
    return array.astype(dtype.newbyteorder("="), order="C", copy=False)


def json_array(value: Any, path: Path) -> Array:
    if isinstance(value, dict):
        _check_names(path, list(value), single=True)
        (value,) = value.values()
    # Level by level: np.array would turn true into 1.0, null into NaN and "1" into a number.
    level: list[Any] = [value]
    shape: list[int] = []
    while level and isinstance(level[0], list) and len(shape) < 3:
        for index, row in enumerate(level):
            if not isinstance(row, list) or len(row) != len(level[0]):
                raise BadInput(
                    f"{path}: {_at(index, shape)} must be a list of {len(level[0])}, like the first"
                )
        shape.append(len(level[0]))
        level = [item for row in level for item in row]
    for index, item in enumerate(level):
        if type(item) not in (int, float):
            raise BadInput(f"{path}: {_at(index, shape)} is {quote(item, 40)}; it must be a number")
    return np.array(level, np.float64).reshape(shape)


def _at(index: int, shape: list[int]) -> str:
    return "item " + "".join(f"[{i}]" for i in np.unravel_index(index, shape)) if shape else "the value"


def _not_real(what: str, dtype: str) -> BadInput:
    return BadInput(f"{what} has dtype {dtype}; save it as real numbers, such as float32")


def _damaged(what: str, cause: str) -> BadInput:
    return BadInput(f"{what} is truncated or its header is wrong ({cause}); save it again")
