"""The sections of `gkr-hnd bench`. Each adds its figures to one JSON object."""

import platform
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from gkr_hnd.crypto.header import VERSION
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.checker import check_registration
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.registrar import Source

from ..formats.checkpoint import open_checkpoint
from ..formats.sources import HND_TINY, locate
from . import (
    conversations,
    endpoint,
    experiments,
    generation,
    jobs,
    link,
    pools,
    profile,
    projection,
    roles,
    synthetic,
)
from .models import SHAPES, install, random_source
from .timing import Figures, clocked

_TOKENS = (8, 32, 128, 512, 1024)
_PUBLISHED = {
    "smollm2-135m": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "smollm2-1.7b": "HuggingFaceTB/SmolLM2-1.7B-Instruct",
    "gpt2": "openai-community/gpt2",
}


@dataclass
class Suite:
    home: Home
    full: bool
    tell: Callable[[str], None]
    figures: Figures = field(default_factory=dict)

    def run(self, sections: Sequence[str]) -> Figures:
        started = time.perf_counter()
        size = len(self.home.models.own_parameters().data)
        setup = {"seconds": round(time.perf_counter() - started, 2), "bytes": size}
        self.figures |= {"version": VERSION, "machine": _machine(), "setup": setup}
        for section in sections:
            self.tell(f"measuring {section}")
            self.home = Home(self.home.path)  # unmaps earlier sections' weights, which would count as memory
            self.figures[section] = _SECTIONS[section](self)
        return self.figures

    def register(
        self, name: str, source: Source, tile: int | None = None, commitment: str = "kzg"
    ) -> tuple[Model, Figures]:
        wall, cores = time.perf_counter(), time.process_time()
        with jobs.memory(psutil.Process(), interval=0.5) as peaks:
            model = install(self.home, source, name, tile=tile, commitment=commitment)
        return model, {
            "seconds": round(time.perf_counter() - wall, 2),
            "core_seconds_a_block": round((time.process_time() - cores) / len(model.blocks), 2),
            "peak_bytes": peaks["process"],
            "tile": model.stages["0"].tiling.shape,
        }

    def published(self, name: str) -> tuple[Path, Figures]:
        """Registers it by default, unless a kept home has it. Gives its folder, and what that cost."""
        path, figures = locate(_PUBLISHED[name]), {}
        folder = path if path.is_dir() else path.parent
        if name not in self.home.models.names():
            model, figures["register"] = self.register(name, open_checkpoint(path), commitment="pedersen")
            self.home = Home(self.home.path)
        model = self.home.models.find(name)
        weights = sum(file.stat().st_size for file in self.home.models.folder(model.id).glob("*.npy"))
        stored = sum(file.stat().st_size for file in folder.glob("*.safetensors"))
        return folder, figures | {"weights_to_checkpoint": round(weights / stored, 4)}

    def blocks(self, model: Model, tokens: Sequence[int]) -> list[Figures]:
        return [roles.measure_block(self.home, model, rows, 3 if self.full else 1) for rows in tokens]


def _shape(
    name: str, tokens: Sequence[int], whole: Sequence[int], suite: Suite, tile: int | None = None
) -> Figures:
    """`whole` are the lengths at which whole jobs are run too."""
    shape = SHAPES[name] if whole else replace(SHAPES[name], blocks=1)
    model, registered = suite.register(name := f"{name}-{tile}" if tile else name, random_source(shape), tile)
    figures = {"width": shape.width, "layers": shape.blocks, "register": registered}
    figures["blocks"] = suite.blocks(model, tokens)
    if whole:
        with jobs.cluster(suite.home) as up:
            figures["jobs"] = [
                jobs.measure_job(suite.home, up, name, rows, 5 if suite.full else 3) for rows in whole
            ]
        figures["startup"] = jobs.measure_startup(suite.home, name, 5)
    return figures


def _pedersen(suite: Suite) -> Figures:
    """The default commitments, whose one opening is a cost of the job and not of a block."""
    model, registered = suite.register("pedersen", random_source(SHAPES["hnd-32m"]), commitment="pedersen")
    shape = {"width": model.family.width, "layers": model.family.blocks}
    return {**shape, "register": registered, "blocks": suite.blocks(model, _TOKENS)}


def _published(name: str, suite: Suite) -> Figures:
    folder, figures = suite.published(name)
    unseen = Model(suite.home.models.find(name).signed)  # with no cache of checked points
    checking, _ = clocked(lambda: check_registration(unseen, open_checkpoint(folder)))
    runs, model = 5 if suite.full else 3, suite.home.models.find(name)
    lengths = (1, generation.NEW) if name == "gpt2" else (generation.NEW,)
    figures |= {
        "width": model.family.width,
        "layers": model.family.blocks,
        "check_seconds": round(checking, 1),
    }
    figures["generation"] = [generation.measure(suite.home, name, folder, runs, new) for new in lengths]
    return figures | ({"blocks": suite.blocks(model, _TOKENS)} if name == "gpt2" else {})


def _conversations(suite: Suite) -> Figures:
    suite.published(name := "smollm2-135m")
    return conversations.measure(generation.Talker(suite.home, name), 3)


def _link(suite: Suite) -> Figures:
    suite.published(name := "smollm2-135m")
    with tempfile.TemporaryDirectory(prefix="gkr-hnd-") as folder:
        others = {known.hex() for known in suite.home.models.ids()} - {suite.home.models.find(name).id.hex()}
        left_out = shutil.ignore_patterns("run", "clients", "jobs.sqlite*", *others)
        copy = shutil.copytree(suite.home.path, Path(folder, "provider"), ignore=left_out)
        for named in (copy / "names").glob("[!.]*"):
            if named.name != name:
                named.unlink()
        chats = link.measure(Home(copy), name)
    return {"rows": [chat | {"seconds": chat["seconds"]["median"]} for chat in chats]}


def _endpoint(suite: Suite) -> Figures:
    suite.register("tiny", open_checkpoint(HND_TINY), commitment="pedersen")
    return endpoint.measure(suite.home, "tiny", pairs=100 if suite.full else 40)


def _profile(suite: Suite) -> Figures:
    model = install(suite.home, random_source(replace(SHAPES["hnd-32m"], blocks=1)), "profiled")
    return profile.measure(suite.home, model, 10 if suite.full else 3)


def _projection(suite: Suite) -> Figures:
    for needed in ("queue", "hnd-32m"):
        if needed not in suite.figures:
            suite.figures[needed] = _SECTIONS[needed](suite)
    models: Figures = {name: suite.figures[name] for name in ("hnd-32m", "hnd-124m") if name in suite.figures}
    return projection.project(models, suite.figures["queue"]["overhead_seconds_a_task"])


_SECTIONS: dict[str, Callable[[Suite], Figures]] = {
    "queue": lambda suite: pools.queue(suite.home, 3 if suite.full else 1),
    "precision": lambda suite: experiments.precision(suite.home),
    "chain": lambda suite: experiments.chain(suite.home),
    "sizes": lambda suite: experiments.sizes(suite.home),
    "parallel": lambda suite: pools.parallel(suite.home, 3 if suite.full else 1),
    "field": lambda suite: synthetic.measure(suite.home, 5 if suite.full else 3),
    "hnd-32m": lambda suite: _shape("hnd-32m", _TOKENS if suite.full else _TOKENS[:-1], (8, 512), suite),
    "profile": _profile,
    "large-tiles": partial(_shape, "hnd-32m", _TOKENS, (), tile=128),
    "hnd-124m": partial(_shape, "hnd-124m", _TOKENS, (8,)),
    "7b-block": partial(_shape, "7b-block", (8, 128, 1024), ()),
    "pedersen": _pedersen,
    **{name: partial(_published, name) for name in _PUBLISHED},
    "conversations": _conversations,
    "link": _link,
    "endpoint": _endpoint,
    "projection": _projection,
}
SECTIONS = tuple(_SECTIONS)
QUICK = ("queue", "hnd-32m")


def _machine() -> Figures:
    blas = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return {
        "processor": platform.machine(),
        "cores": psutil.cpu_count(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "blas": [
            {name: lib.get(name) for name in ("internal_api", "version", "architecture")} for lib in blas
        ],
    }
