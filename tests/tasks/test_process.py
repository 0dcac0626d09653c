"""A worker keeps its free memory while tasks come, and gives it back when they stop."""

import platform
import subprocess
import sys

import pytest

PROGRAM = """
import time, numpy, psutil
from gkr_hnd.tasks import process

def resident():
    return psutil.Process().memory_info().rss >> 20

process.tune()
process.IDLE_SECONDS, trimmer = 0.05, process.Trimmer()
for _ in range(2):
    before = resident()
    numpy.ones(100 << 20, numpy.uint8)
    assert resident() > before + 50
    trimmer.task_ended()
    while resident() > before + 50:
        time.sleep(0.01)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other C libraries are not tuned")
def test_an_idle_worker_gives_its_memory_back():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True, timeout=60)
