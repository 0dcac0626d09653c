"""What `gkr-hnd bench` measures."""

import platform
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from ..registering import install
from . import jobs, models, roles
from .timing import Figures


def run(folder: Path, tell: Callable[[str], None]) -> Figures:
    home = models.new_home(folder)
    started = time.perf_counter()
    size = len(home.models.own_parameters().data)
    figures = {"machine": machine(), "setup": {"seconds": time.perf_counter() - started, "bytes": size}}
    tell("registering hnd-32m")
    started = time.process_time()
    model = install(home, models.random_source(models.SHAPES["hnd-32m"]), "hnd-32m")
    figures["register"] = {"core_seconds_a_block": (time.process_time() - started) / len(model.blocks)}
    figures["register"]["peak_bytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    figures["block"] = roles.measure_block(home, model, 8, 2)
    with jobs.cluster(home) as up:
        figures["job"] = jobs.measure_job(home, up, "hnd-32m", 8, 5)
    return figures


def machine() -> Figures:
    blas = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return {
        "cores": psutil.cpu_count(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "blas": [
            {name: lib.get(name) for name in ("internal_api", "version", "architecture")} for lib in blas
        ],
    }
