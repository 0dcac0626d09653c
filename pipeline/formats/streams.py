"""`-` is a standard stream. Readers and writers seek, so a temporary file stands in for it."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.text import read_text

_CHUNK = 1 << 20


def is_stdin(path: Path | None) -> bool:
    return str(path) in ("-", "/dev/stdin", "/dev/fd/0")


def is_stdout(path: Path | None) -> bool:
    return str(path) in ("-", "/dev/stdout", "/dev/fd/1")


def is_stream(path: Path) -> bool:
    """Standard input, or a pipe such as the shell's <(…)."""
    return is_stdin(path) or (os.path.exists(path) and path.is_fifo())


@contextmanager
def source(path: Path, limit: int | None = None) -> Iterator[Path]:
    """A regular file with what `path` holds. Errors name `path`, and never the copy."""
    if not is_stream(path):
        yield path
        return
    what = "standard input" if is_stdin(path) else str(path)
    if is_stdin(path) and (not sys.stdin or sys.stdin.isatty()):
        raise BadInput("nothing is piped to standard input; pipe the file in, or give its name")
    with tempfile.NamedTemporaryFile(prefix="gkr-hnd-") as copy:
        if is_stdin(path):
            _copy(sys.stdin.buffer, copy, limit, what)
        else:
            with path.open("rb") as pipe:
                _copy(pipe, copy, limit, what)
        try:
            yield Path(copy.name)
        except BadInput as error:
            raise BadInput(str(error).replace(copy.name, what)) from None


def read_line(argument: str, limit: int = 4096) -> str:
    """An argument, or for `-` the text on standard input."""
    if argument != "-":
        return argument
    with source(Path(argument), limit) as path:
        return read_text(path, limit).strip()


@contextmanager
def target(path: Path) -> Iterator[Path]:
    """Where to write what is meant for `path`. Standard output gets it only once it is whole."""
    if not is_stdout(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="gkr-hnd-") as folder:
        yield (copy := Path(folder, "output"))
        with copy.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
        sys.stdout.buffer.flush()


def _copy(stream: IO[bytes], copy: IO[bytes], limit: int | None, what: str) -> None:
    while chunk := stream.read(_CHUNK):
        copy.write(chunk)
        if limit is not None and copy.tell() > limit:
            raise BadInput(f"{what} is longer than the limit of {limit:,} bytes")
    if not copy.tell():
        raise BadInput(f"{what} is empty")
    copy.flush()
