"""The paths that a command is going to write."""

from pathlib import Path

from gkr_hnd.crypto.errors import BadInput


def check_targets(*paths: Path | None) -> None:
    """Before the wait, not after it."""
    for path in paths:
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise BadInput(
                f"cannot write {path}: {'it is a folder' if path.is_dir() else 'its folder does not exist'}"
            )
