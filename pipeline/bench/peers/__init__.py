"""What a user would run instead, unverified. Neither is a dependency, so each has its own process."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

from ..timing import Figures, summary

_NEEDS = {"llamacpp": ("llama_cpp", "gguf"), "pytorch": ("torch", "transformers")}


def measure(peer: str, folder: Path, prompt: int, new: int, runs: int) -> Figures | None:
    """Its time and processor time for so many tokens, on every core. None if it is not installed."""
    if not all(map(importlib.util.find_spec, _NEEDS[peer])):
        return None
    words = [sys.executable, "-P", "-m", f"{__name__}.{peer}", folder, prompt, new, runs, os.cpu_count()]
    done = subprocess.run(list(map(str, words)), capture_output=True, check=True)
    wall, processor = zip(*json.loads(done.stdout.splitlines()[-1]), strict=True)
    return {"seconds": summary(wall), "processor_seconds": summary(processor)}
