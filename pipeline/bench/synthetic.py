"""The paper's four synthetic rows for the field relation, on quantised random values."""

import numpy as np
from threadpoolctl import threadpool_limits

from gkr_hnd.workers.home.home import Home

from .models import backbone, install, random_input, random_source
from .roles import Roles
from .timing import Figures, Stopwatch, summary

_ROWS = [
    (32, 64, 8, 128, 2),
    (64, 64, 8, 128, 2),
    (128, 64, 8, 128, 2),
    (32, 128, 8, 256, 4),
]  # T, d, H, d_ff, L
_STEPS = {"trace": ["execute"], "prove": ["publish", "prove"], "verify": ["verify", "evaluate", "settle"]}


def measure(home: Home, runs: int) -> Figures:
    """As in the paper, times and sizes are of all L blocks, and proving does not include the trace."""
    rows, rng = [], np.random.default_rng(0)
    for tokens, *dimensions in _ROWS:
        shape = backbone(*dimensions)
        model = install(home, random_source(shape), f"field-{tokens}-{shape.width}", relation="field")
        corrections = {
            name: rng.uniform(0.1, 2, (shape.blocks, tokens, *s)) for name, s in shape.corrections().items()
        }
        roles, watches = Roles(home, model, random_input(tokens, shape.width), corrections), []
        with threadpool_limits(1):
            for _ in range(runs + 1):
                watches.append(watch := Stopwatch())
                proof_bytes = roles.chain(watch)
        seconds = {name: summary([sum(w.sum(*steps)) for w in watches[1:]]) for name, steps in _STEPS.items()}
        rows.append({"shape": [tokens, *dimensions], "seconds": seconds, "proof_bytes": proof_bytes})
    return {"rows": rows}
