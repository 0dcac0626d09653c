"""`make fuzz`: coverage-guided fuzzing of each target, for so many seconds of processor time.

    PYTHONPATH=tests python tests/fuzz/run_atheris.py SECONDS [TARGET…]

The corpus, the log and any input that fails stay in build/fuzz/TARGET. A second run goes on from there.
"""

import itertools
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gkr_hnd"], enable_loader_override=False):
    from fuzz_suites import SUITES
    from fuzz_targets import feed


def fuzz(name, seconds, folder, scratch):
    """In a process of its own, since libFuzzer never returns."""
    target, seeds = getattr(SUITES[name](scratch), name)()
    for number, seed in enumerate(seeds):
        (folder / "corpus" / f"seed-{number}").write_bytes(seed)
    os.dup2(os.open(folder / "log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), sys.stderr.fileno())
    end, count = time.process_time() + seconds, itertools.count(1)

    def one(data):
        feed(target, data)
        inputs = next(count)
        if time.process_time() > end:  # libFuzzer's own limit is on the clock, which a busy machine wastes
            print(f"{name}: {inputs:,} inputs", flush=True)
            os._exit(0)

    atheris.Setup([name, str(folder / "corpus"), f"-artifact_prefix={folder}/", "-timeout=60"], one)
    atheris.Fuzz()


def main(seconds, *names):
    failed = False
    for name in names or SUITES:
        ((folder := Path("build/fuzz", name)) / "corpus").mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            arguments = name, float(seconds), folder, Path(scratch)
            (child := multiprocessing.get_context("fork").Process(target=fuzz, args=arguments)).start()
            child.join()
        if child.exitcode:
            print(f"{name}: FAILED; see {folder}", flush=True)
            failed = True
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
