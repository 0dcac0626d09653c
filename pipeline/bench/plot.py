"""Cost against T and against d, as multiples of a replay, with the crossing points marked."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gkr_hnd.workers.home import files

from .timing import Figures

_LINES = {
    "execute": "exact execution",
    "prove": "proving",
    "verifier": "verifier",
    "checking": "verifier + evaluator",
}
_ROWS = 128  # at which widths are compared


def draw(figures: Figures, path: Path) -> None:
    models = [figures[name] for name in ("hnd-32m", "hnd-124m", "7b-block") if name in figures]
    panels = min(2, len(models))  # one width alone makes no line
    figure = Figure(figsize=(3 + 3.5 * panels, 4.2), layout="constrained")
    by_rows, *others = figure.subplots(1, panels, sharey=True, squeeze=False)[0]
    blocks = figures["hnd-32m"]["blocks"]
    _panel(by_rows, "HND-32M block", "T", [block["tokens"] for block in blocks], blocks)
    for by_width in others:
        blocks = [block for model in models for block in model["blocks"] if block["tokens"] == _ROWS]
        _panel(by_width, f"One block at T = {_ROWS}", "d", [model["width"] for model in models], blocks)
    by_rows.set_ylabel("time ÷ replay of the block")
    by_rows.legend(frameon=False)
    with files.writing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def crossings(sizes: Sequence[int], ratios: Sequence[float]) -> Iterator[float]:
    """Where the line through the measurements, on logarithmic axes, passes 1."""
    for (x0, y0), (x1, y1) in pairwise(zip(sizes, ratios, strict=True)):
        if (y0 > 1) != (y1 > 1):
            yield x0 * (x1 / x0) ** (math.log(y0) / math.log(y0 / y1))


def _panel(axes: Any, title: str, axis: str, sizes: Sequence[int], blocks: Sequence[Figures]) -> None:
    axes.axhline(1, color="black", linewidth=1, label="replay")
    for index, (role, label) in enumerate(_LINES.items()):
        ratios = [block["ratio"][role] for block in blocks]
        (line,) = axes.loglog(sizes, ratios, "o-", markersize=4, label=label)
        for x in crossings(sizes, ratios):
            axes.plot(x, 1, "D", color=line.get_color(), markeredgecolor="black")
            place = {"xytext": (0, -16 - 11 * (index % 2)), "textcoords": "offset points", "ha": "right"}
            axes.annotate(f"{axis} ≈ {x:,.0f}", (x, 1), color=line.get_color(), **place)
    axes.set(title=title, xlabel=axis, xticks=sizes, xticklabels=sizes)
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
