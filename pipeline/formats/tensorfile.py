"""One safetensors file: its header first, then one tensor at a time."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.text import quote, reading

FLOATS = ("F64", "F32", "F16", "BF16")
REALS = (*FLOATS, "I64", "I32", "I16", "I8", "U64", "U32", "U16", "U8", "BOOL")
MAX_HEADER_BYTES = 16 << 20

_PICKLES = (b"PK\x03\x04", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")  # torch.save zips its pickle


class Entry(NamedTuple):
    """What a header says of one tensor."""

    path: Path
    key: str
    dtype: str
    shape: tuple[int, ...]

    def read(self) -> NDArray[Any]:
        if self.dtype == "BF16":
            import ml_dtypes  # noqa: F401  (it teaches NumPy the name "bfloat16")

        # Opened anew each time, or the mapped pages of a whole model would stay resident.
        with _open(self.path) as file:
            if _entry(self.path, file, self.key) != self:
                raise BadInput(f"{self.path} changed while it was being read; try again")
            array: NDArray[Any] = file.get_tensor(self.key)
        return array


def read_header(path: Path) -> list[Entry]:
    """The library has checked that these shapes account for the file's true size."""
    with _open(path) as file:
        return [_entry(path, file, key) for key in file.keys()]  # noqa: SIM118  (not a dict)


def peek(path: Path) -> tuple[bytes, int]:
    """A binary file's first bytes, and its size."""
    with reading(path):
        if path.is_symlink() and not path.exists():
            raise BadInput(f"{path} links to a file that is missing; copy its folder again with `cp -rL`")
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise BadInput(f"{path} is not a regular file")
        with path.open("rb") as file:
            start = file.read(64)
    if not start:
        raise BadInput(f"{path} is empty; save or download it again")
    if start.startswith(b"version https://git-lfs"):
        raise BadInput(f"{path} is a Git LFS pointer, not the data; run `git lfs pull` in its repository")
    return start, status.st_size


def pickle_error(path: Path) -> BadInput:
    return BadInput(
        f"{path} looks like a pickle, which is never loaded because it can run code. "
        "Convert it where PyTorch is installed: `state = torch.load(FILE, 'cpu', weights_only=True); "
        "safetensors.torch.save_file({k: v.contiguous().clone() for k, v in state.items()}, "
        "'model.safetensors')`"
    )


def gguf_error(path: Path) -> BadInput:
    return BadInput(
        f"{path} is a GGUF file, which is not supported; "
        "register the unquantised model that it was made from, in safetensors"
    )


def _entry(path: Path, file: Any, key: str) -> Entry:
    view = file.get_slice(key)
    return Entry(path, key, view.get_dtype(), tuple(view.get_shape()))


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    from safetensors import SafetensorError, safe_open

    _check_start(path)
    try:
        with reading(path), safe_open(path, "numpy") as file:
            yield file
    except (SafetensorError, ValueError) as error:  # ValueError: a shape that NumPy cannot hold
        raise _damaged(path, quote(str(error), 160)) from None


def _check_start(path: Path) -> None:
    start, size = peek(path)
    length = int.from_bytes(start[:8], "little")
    # A true header length can begin with a pickle's first bytes.
    if length > MAX_HEADER_BYTES and start.startswith(_PICKLES):
        raise pickle_error(path)
    if start.startswith(b"GGUF"):
        raise gguf_error(path)
    if start[8:9] not in (b"{", b""):
        raise BadInput(f"{path} is not a safetensors file: it starts with {quote(start[:16])}")
    if 8 + length > size:
        raise _damaged(path, f"it has {size:,} bytes, and its header claims {length:,}")
    if length > MAX_HEADER_BYTES:
        raise BadInput(f"{path} has a header of {length:,} bytes, and the limit is {MAX_HEADER_BYTES:,}")


def _damaged(path: Path, cause: str) -> BadInput:
    return BadInput(f"{path} is truncated or its header is wrong ({cause}); save or download it again")
