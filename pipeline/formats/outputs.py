"""Output files: .npy for real numbers, and for field elements a JSON array of rows of decimal strings."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.text import read_json, reading

MAX_OUTPUT_TEXT_BYTES = 128 << 20  # the field relation's largest output takes 49 MB


def write_output(path: Path, output: NDArray[Any]) -> None:
    with files.writing(path) as file:
        if output.dtype == object:
            file.write(json.dumps([list(map(str, row)) for row in output]).encode() + b"\n")
        else:
            np.save(file, output, allow_pickle=False)


def read_output(path: Path) -> NDArray[Any]:
    """By its content, since --output takes any name."""
    from .inputs import read_npy

    with reading(path), path.open("rb") as file:
        if file.read(6) == b"\x93NUMPY":
            return read_npy(path)
    rows = read_json(path, MAX_OUTPUT_TEXT_BYTES)
    if not isinstance(rows, list) or not all(_is_row(row) and len(row) == len(rows[0]) for row in rows):
        raise BadInput(f"{path} is not an output that `gkr-hnd result` wrote")
    return np.array([list(map(int, row)) for row in rows], dtype=object)


def _is_row(row: object) -> bool:
    return isinstance(row, list) and all(isinstance(z, str) and re.fullmatch("[0-9]{1,78}", z) for z in row)
