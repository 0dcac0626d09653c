"""The paper's numerical experiments, on hnd-tiny."""

from collections.abc import Iterator

import numpy as np

from gkr_hnd.crypto.exact.matrix import Floats, peak
from gkr_hnd.protocol.model import stages
from gkr_hnd.protocol.model.fixedpoint import quantise
from gkr_hnd.protocol.model.ops import Execute
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.home.home import Home

from ..formats.checkpoint import open_checkpoint
from ..formats.sample import embedded
from ..formats.sources import HND_TINY
from .models import install
from .replay import replay
from .roles import Roles
from .timing import Figures, Stopwatch

# Shakespeare, as the model was trained on.
_TEXT = (
    "ROMEO:\nBut, soft! what light through yonder window breaks?\nIt is the east, and Juliet is the sun.\n"
    "Arise, fair sun, and kill the envious moon,\n"
)
_ROWS = 32


def hnd_tiny(home: Home, fraction_bits: int = 20) -> Model:
    if (name := f"hnd-tiny-q{fraction_bits}") in home.models.names():
        return home.models.find(name)
    return install(home, open_checkpoint(HND_TINY), name, fraction_bits)


def prompt_input(rows: int) -> Floats:
    return embedded(_TEXT[:rows])


def precision(home: Home) -> Figures:
    """The last boundary against float64, and the widest accumulator on the way."""
    rows = []
    for bits in (16, 20, 24):
        blocks = list(_errors(home, hnd_tiny(home, bits)))
        widest = max(block["accumulator_bits"] for block in blocks)
        errors = {name: blocks[-1][name] for name in ("chained", "largest")}
        rows.append({"fraction_bits": bits, **errors, "accumulator_bits": widest})
    return {"tokens": _ROWS, "rows": rows}


def chain(home: Home) -> Figures:
    return {"tokens": _ROWS, "rows": list(_errors(home, hnd_tiny(home)))}


def sizes(home: Home) -> Figures:
    model, rows = hnd_tiny(home), []
    for count in (8, 16, 32, 64, 128):
        roles = Roles(home, model, prompt_input(count))
        roles.block("0", roles.order.blobs[0], Stopwatch())
        rows.append({"tokens": count, "witness": roles.bytes["witness"], "proof": roles.bytes["proof"]})
    return {"rows": rows}


def _errors(home: Home, model: Model) -> Iterator[Figures]:
    """Relative L2 errors: `local` of one block on its own input, `chained` of all blocks so far."""
    source, bits, exact = open_checkpoint(HND_TINY), model.registration.fraction_bits, prompt_input(_ROWS)
    x = quantise(exact, bits, "the input").astype(np.int64)
    for stage in map(model.stages.__getitem__, model.blocks):
        stored = {name: source.read(t.key).astype(np.float64) for name, t in stage.tensors.items()}
        weights = {name: w.T if stage.tensors[name].transposed else w for name, w in stored.items()}
        local, exact = (replay(model.family, weights, start) for start in (x / 2**bits, exact))
        x = stages.run(stage, ops := Execute(stage.parts, home.models.weights(stage).matrices), x)
        yield {
            "block": stage.name,
            "local": _relative(x / 2**bits, local),
            "chained": _relative(x / 2**bits, exact),
            "largest": float(np.abs(x / 2**bits - exact).max()),
            "accumulator_bits": max(map(peak, ops.accumulators)).bit_length(),
        }


def _relative(values: Floats, exact: Floats) -> float:
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))
