"""Where a checkpoint is: in a folder, in this package, or on the Hub."""

import os
import re
from pathlib import Path

from gkr_hnd.workers.home.home import PathLike

HND_TINY = Path(__file__).parents[1] / "models" / "hnd-tiny"


def locate(checkpoint: PathLike) -> Path:
    """A path if there is one; else the bundled model, or `owner/name` on the Hub."""
    path = Path(checkpoint).expanduser()
    if os.path.lexists(path) or not isinstance(checkpoint, str):
        return path
    if checkpoint == HND_TINY.name:
        return HND_TINY
    if re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", checkpoint) and not path.parent.is_dir():
        from .hub import download

        return download(checkpoint)
    return path
