"""Where each role's time goes, by sampling which of our modules is at work."""

import signal
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.home.home import Home

from .models import random_input
from .roles import ROLES, Roles
from .timing import Figures, Stopwatch

_KINDS = {
    "blst": "curve",
    "hashing": "hashing keys transcript",
    "products": "matrix limbs tables tiles",  # BLAS, and conversions to and from its float64
    "integers": "fixedpoint tensors ops direct",  # NumPy's passes over int64 tables
    "field": "field multilinear sumcheck mlkzg bases products",  # gmpy2
}
_KIND_OF = {module: kind for kind, modules in _KINDS.items() for module in modules.split()}


class _Sampler:
    """Python runs a handler once a C call has returned, so each sample weighs the time since the last."""

    def __init__(self) -> None:
        self.spent: dict[str, Counter[str]] = defaultdict(Counter)  # nanoseconds, by step and kind

    @contextmanager
    def __call__(self, step: str) -> Iterator[None]:
        last = time.perf_counter_ns()

        def sample(_: int, frame: FrameType | None) -> None:
            nonlocal last
            before, last = last, time.perf_counter_ns()
            self.spent[step][_kind(frame)] += last - before

        previous = signal.signal(signal.SIGALRM, sample)
        signal.setitimer(signal.ITIMER_REAL, 2e-4, 2e-4)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)


def measure(home: Home, model: Model, runs: int) -> Figures:
    """Per cent of each role's time on block 0."""
    rows = []
    for tokens in (8, 128, 1024):
        roles, sampler = Roles(home, model, random_input(tokens, model.family.width)), _Sampler()
        roles.block("0", roles.order.blobs[0], Stopwatch())
        for _ in range(runs):
            roles.block("0", roles.order.blobs[0], sampler)
        for role in ("prove", "verifier", "evaluator"):
            spent = sum((sampler.spent[step] for step in ROLES[role]), Counter[str]())
            shares = {kind: round(100 * spent[kind] / spent.total()) for kind in (*_KINDS, "other")}
            rows.append({"role": role, "tokens": tokens, **shares})
    return {"rows": sorted(rows, key=lambda row: str(row["role"]))}


def _kind(frame: FrameType | None) -> str:
    """Of the innermost frame of ours. A table's peak counts for whoever asked for it."""
    while frame:
        package, _, module = frame.f_globals.get("__name__", "").rpartition(".")
        if package.startswith("gkr_hnd") and module in _KIND_OF and frame.f_code.co_name != "peak":
            return _KIND_OF[module]
        frame = frame.f_back
    return "other"
