"""The paths that a command is going to write."""

import os
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput

from .streams import is_stdout


def check_targets(*paths: Path | None) -> None:
    """Before the wait, not after it."""
    taken: set[str] = set()
    for path in filter(None, paths):
        if is_stdout(path):
            place = "standard output"
        elif path.is_char_device():  # /dev/null takes any number
            continue
        elif cause := _obstacle(path):
            raise BadInput(f"cannot write {path}: {cause}")
        else:
            place = os.path.realpath(path)
        if place in taken:
            raise BadInput(f"two outputs would both go to {place}; give each a path of its own")
        taken.add(place)


def _obstacle(path: Path) -> str | None:
    if path.is_dir():
        return "it is a folder"
    if not path.parent.is_dir():
        return "its folder does not exist"
    return None if path.is_fifo() or os.access(path.parent, os.W_OK) else "its folder is read-only"
