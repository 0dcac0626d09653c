"""A prover's weights on disk: one NumPy file a tensor, mapped into memory so that processes share it.

Format 1 holds the integers as float64, shaped (in, out). Format 2 holds them divided by 2^f, in the
narrowest type that is exact, and shaped as `Placed` says. NumPy's files call bfloat16 uint16.
"""

from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.protocol.registration import Stage

from . import files

# NumPy reads a header as Python source.
_BAD_HEADER = (ValueError, TypeError, IndexError, OverflowError, SyntaxError, TokenError, RecursionError)


def weight_file(folder: Path, stage: str, name: str) -> Path:
    return folder / f"{stage}.{name}.npy"


def weight_files(folder: Path, stage: Stage) -> dict[str, Path]:
    return {name: weight_file(folder, *place.origin) for name, place in stage.held.items()}


def save(path: Path, stored: NDArray[Any]) -> None:
    with files.writing(path) as file:
        np.save(
            file, stored.view(np.uint16) if stored.dtype.name == "bfloat16" else stored, allow_pickle=False
        )


def stored_shape(stage: Stage, name: str) -> tuple[int, ...]:
    return stage.shapes[name][::-1] if stage.held[name].flipped else stage.shapes[name]


def as_matrix(stage: Stage, name: str, stored: NDArray[Any]) -> Matrix:
    """Shaped (in, out). Raises ValueError if the array is not of the stage's shape and format."""
    old = stage.model.format == 1
    if stored.shape != stored_shape(stage, name) or (old and stored.dtype != np.float64):
        raise ValueError("it has the wrong shape or type")
    matrix = Matrix(stored, 0 if old else stage.model.registration.fraction_bits)
    return matrix.T if stage.held[name].flipped else matrix


def as_stored(stage: Stage, name: str, matrix: Matrix) -> NDArray[Any]:
    return matrix.stored.T if stage.held[name].flipped else matrix.stored


def load_matrices(folder: Path, stage: Stage) -> dict[str, Matrix]:
    matrices = {}
    for name, path in weight_files(folder, stage).items():
        try:
            stored = np.asarray(np.lib.format.open_memmap(path, "r"))
            matrices[name] = as_matrix(stage, name, stored)
        except (OSError, EOFError, *_BAD_HEADER) as error:
            raise BadInput(f"{path.name} is damaged ({error}); register or import the model again") from None
    return matrices
