"""Output files."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.workers import files


def write_output(path: Path, output: NDArray[Any]) -> None:
    with files.writing(path) as file:
        np.save(file, output, allow_pickle=False)


def read_output(path: Path) -> NDArray[Any]:
    from .inputs import read_input

    return read_input(path)
