"""Is every check needed? Takes each out of the verifying code in turn, and looks for a test that notices.

It works on a temporary copy of the tree, in which every mutant stands behind a switch. A survey of the tests
finds which of them reach each check. Then each mutant runs just those, in a fork, until one fails.
"""

import argparse
import gc
import math
import mmap
import os
import pickle
import resource
import shutil
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import chdir
from itertools import accumulate, chain, groupby
from pathlib import Path
from typing import NamedTuple

import pytest
from mutants import Switchboard

ROOT = Path(__file__).resolve().parent.parent
KEPT = ROOT / "build" / "mutation"
PACKAGES = ("crypto", "protocol", "workers", "tasks", "pipeline")
VERIFYING = {
    "protocol": "audit chain course job language opening receipt registration replay verdict",
    "workers": "admission checker evaluator requester verifier",
    "workers/home": "basis cache models naming reuse",
    "pipeline/client": "answer auditing auditor",
    "pipeline/formats": "bundle",
    "protocol/wire": "encoding limits signed tensors",
    "protocol/model": "attention corrections decoding memory ops stages stopping",
    "protocol/families": "base gemma gpt2 hnd llama rope",
    "protocol/relations": "base channel field fixed openings products reduction",
    "crypto": "blst curve field hashing header keys multilinear sumcheck transcript",
    "crypto/commitments": "aggregate bases mlkzg pedersen tiles",
    "crypto/exact": "matrix rounding",
    "crypto/kernels": "attention blocks checked curves lines norms pointwise residues",
}
# Functions whose checks raise nothing, but show in what they return.
DECIDING = {
    "crypto/commitments/aggregate.py": "fault",
    "protocol/model/stopping.py": "ending",
    "protocol/relations/field.py": "refusal",
    "workers/admission.py": "judge",
    "workers/home/basis.py": "best_basis",
    "workers/home/cache.py": "get",
    "workers/home/reuse.py": "begin",
}
PIPELINE = "attestations auditing chat_configs gpt2_checkpoints importing model_ids prompts"
# Not the golden files, nor the second verifier: they notice any change of format, sound or not.
TESTS = [
    *(f"tests/{part}" for part in ("crypto", "protocol", "cheating", "workers", "pipeline/limits")),
    *(f"tests/pipeline/test_{name}.py" for name in PIPELINE.split()),
]
OPTIONS = "-p no:terminal -p no:faulthandler -o addopts= --capture=no --assert=plain"
MEMORY_BYTES, CPU_SECONDS = 4 << 30, 600
REACHED, RAISED = 1, 2
# What a program that a test starts finds: no mutant.
SWITCHES = "import collections, contextlib\nboard = collections.defaultdict(contextlib.nullcontext)\n"


class Switch:
    """`marks` is shared memory, so that it hears from the processes that a test forks."""

    def __init__(self, marks, number):
        self.marks, self.number, self.mutant = marks, number, None

    def __enter__(self):
        self.marks[self.number] |= REACHED
        return self.mutant

    def __exit__(self, kind, *_):
        if kind:
            self.marks[self.number] |= RAISED


class Seen(NamedTuple):
    """Of one test, with no mutant."""

    seconds: float
    test: str
    reached: set  # keys of sites
    raised: set


class Hunt:
    """A pytest plugin that runs tests only in forks, so that nothing cached outlives a mutant."""

    def __init__(self, sites, chosen, seconds):
        self.sites, self.chosen, self.seconds, self.marks = sites, chosen, seconds, mmap.mmap(-1, len(sites))
        self.board = {site.key: Switch(self.marks, number) for number, site in enumerate(sites)}
        self.tally, self.faults, self._alone = defaultdict(Counter), 0, {}

    def pytest_collection(self, session):
        from hypothesis import Phase, settings

        # That a test fails is enough: it need not find the smallest case, or explain itself.
        settings.register_profile("mutation", settings.default, phases=[Phase.explicit, Phase.generate])
        settings.load_profile("mutation")
        session.config.option.tbstyle = "native"

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self._failure = f"{report.longrepr.reprcrash.message!r:.200}"

    def pytest_runtestloop(self, session):
        from support.parties import parameters

        from gkr_hnd.crypto import kernels

        if session.testsfailed or not kernels.__file__.startswith(os.getcwd()):
            pytest.exit("the tests cannot be collected from the copy")
        kernels.warm()
        parameters()
        gc.freeze()
        # A worker in a process of its own would not see the mutant.
        self.items = {i.nodeid: i for i in session.items if {"lab", "shared_lab"}.isdisjoint(i.fixturenames)}
        files = groupby(self.items, lambda test: test.partition("::")[0])
        seen = sorted(test for file, tests in files for test in self._surveyed(file, list(tests)))
        with (KEPT / "kills.tsv").open("a+", buffering=1) as self._log:
            self._log.seek(0)
            self._killers = {(row[0], *row[2:4]): row[4] for row in (line.split("\t") for line in self._log)}
            for site in self.chosen:
                self._hunt(site, seen)
        return True

    def _hunt(self, site, seen):
        # A condition that is given a name raises nothing itself, but a statement near it does.
        near, ranks = {other.key for other in self.sites if other.file == site.file}, ([], [], [])
        for test in seen:
            if site.key in test.reached:
                ranks[0 if site.key in test.raised else 1 if near & test.raised else 2].append(test)
        raising, *passing = (in_order(tests, self.seconds) for tests in ranks)
        for k, mutant in enumerate(site.mutants):
            name = f"{site.file}:{site.line}: {mutant.change}: {site.source}"
            last = self._killers.get((site.file, mutant.change, site.source))
            tests = dict.fromkeys([last, *raising, *([] if mutant.lenient else chain(*passing))])
            self.board[site.key].mutant, start = k, spent()
            killer, failure = self._run([test for test in tests if test in self.items])
            self.board[site.key].mutant = None
            self.tally[site.file].update(mutants=1, survived=not killer)
            if not killer:
                print(name, flush=True)
            elif not self._passes_alone(killer):
                self._fault(f"{name}: {killer} kills it, but fails with no mutant too")
            row = (
                site.file,
                site.line,
                mutant.change,
                site.source,
                killer,
                f"{spent() - start:.1f} s",
                failure,
            )
            print(*row, sep="\t", file=self._log)

    def _passes_alone(self, test):
        if test not in self._alone:
            self._alone[test] = not self._run([test])[0]
        return self._alone[test]

    def _run(self, tests):
        """The first of the tests that fails, and how."""
        outcomes = forked(self._until_failure, tests) if tests else []
        failures = zip(tests, [*outcomes, "its process died"], strict=False)
        return next(((test, failure) for test, failure in failures if failure), ("", ""))

    def _until_failure(self, tests):
        for test, following in zip(tests, [*tests[1:], None], strict=True):
            yield (failure := self._fails(test, following))
            if failure:
                return

    def _fails(self, test, following):
        self._failure, item = None, self.items[test]
        item.ihook.pytest_runtest_protocol(item=item, nextitem=self.items.get(following))
        return self._failure

    def _surveyed(self, file, tests):
        """A file's last survey serves while the file is the same, and no statement to be mutated is new."""
        path, source = KEPT / f"{file.replace('/', '.')}.survey", (Path(file).read_bytes(), tests)
        if path.exists():
            surveyed, sites, seen = pickle.loads(path.read_bytes())
            if surveyed == source and all(site.key in sites for site in self.chosen):
                return seen
        outcomes = forked(self._survey, tests)
        seen = [outcome for outcome in outcomes if isinstance(outcome, Seen)]
        if len(seen) == len(tests):
            path.write_bytes(pickle.dumps((source, set(self.board), seen)))
        else:
            failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
            for failure in failures + [f"{test}: its process died" for test in tests[len(outcomes) :][:1]]:
                self._fault(f"fails with no mutant: {failure}")
        return seen

    def _survey(self, tests):
        for test, following in zip(tests, [*tests[1:], None], strict=True):
            self.marks[:], start = bytes(len(self.marks)), spent()
            failure = self._fails(test, following)
            marks = list(zip(self.board, self.marks[:], strict=True))
            reached, raised = ({key for key, mark in marks if mark & bit} for bit in (REACHED, RAISED))
            yield f"{test}: {failure}" if failure else Seen(spent() - start, test, reached, raised)

    def _fault(self, complaint):
        self.faults += 1
        print(complaint, flush=True)


def spent():
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def in_order(seen, seconds):
    """Those that start within so many seconds: the quickest first, in batches that share fixtures."""
    starts = zip(accumulate((test.seconds for test in seen), initial=0), seen, strict=False)
    batches = [(int(start).bit_length(), test.test) for start, test in starts if start < seconds]
    return [test for _, test in sorted(batches, key=lambda pair: (pair[0], pair[1].partition("::")[0]))]


def forked(generator, *arguments):
    """What the generator yields, until it ends or its process dies."""
    with tempfile.TemporaryFile(buffering=0) as results:
        if not (child := os.fork()):
            try:
                for kind, limit in ((resource.RLIMIT_AS, MEMORY_BYTES), (resource.RLIMIT_CPU, CPU_SECONDS)):
                    resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))
                for result in generator(*arguments):
                    results.write(pickle.dumps(result))
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        found, end = [], results.tell()
        results.seek(0)
        while results.tell() < end:
            found.append(pickle.load(results))
        return found


def copy_tree(files):
    """Into the working folder, with switches in these files. Gives their sites."""
    ignore, sites = shutil.ignore_patterns("__pycache__"), []
    for package in PACKAGES:
        shutil.copytree(ROOT / package, Path("gkr_hnd", package), ignore=ignore)
    for name in ("tests", "docs"):
        shutil.copytree(ROOT / name, name, ignore=ignore)
    shutil.copy(ROOT / "pyproject.toml", ".")
    Path("switches.py").write_text(SWITCHES)
    for name in files:
        board, copied = Switchboard(name, DECIDING.get(name, "").split()), Path("gkr_hnd", name)
        copied.write_text(board.rewrite(copied.read_text()))
        shutil.copystat(ROOT / name, copied)  # Numba's cache goes by the time
        sites += sorted(board.sites, key=lambda site: site.line)
    (KEPT / "kernels").mkdir(parents=True, exist_ok=True)
    Path("gkr_hnd/crypto/kernels/__pycache__").symlink_to(KEPT / "kernels")
    return sites


def main(targets, tests, seconds):
    every = [f"{folder}/{name}.py" for folder, names in VERIFYING.items() for name in names.split()]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sites = copy_tree(dict.fromkeys(every + [name for name, _ in targets]))
        chosen = [] if targets else sites
        for name, line in targets:
            if not (found := [site for site in sites if site.file == name and line in (None, site.line)]):
                sys.exit(f"no check starts on line {line} of {name}" if line else f"{name} has no check")
            chosen += found
        sys.path[0], sys.dont_write_bytecode = os.getcwd(), True
        hunt = sys.modules["switches"] = Hunt(sites, chosen, seconds)
        options = [*OPTIONS.split(), f"--basetemp={folder}/tmp", "--ignore=tests/protocol/format"]
        if pytest.main([*options, *tests], [hunt]):
            sys.exit("the tests could not be run; see `make test`")
    total = sum(hunt.tally.values(), Counter())
    for name, counts in (*hunt.tally.items(), ("in all", total)):
        print(f"{name:36} {counts['mutants']:4} mutants {counts['survived']:3} survived")
    print(f"{spent():.0f} CPU seconds")
    sys.exit(1 if total["survived"] or hunt.faults else 0)


def target(argument):
    name, _, line = argument.partition(":")
    if name.split("/")[0] not in PACKAGES or ".." in Path(name).parts or not (ROOT / name).is_file():
        raise argparse.ArgumentTypeError(f"{name} is not a source file; name one as in protocol/verdict.py")
    return name, int(line) if line else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", type=target, metavar="FILE[:LINE]")
    parser.add_argument("--tests", nargs="+", default=TESTS, metavar="PATH", help="run only these")
    parser.add_argument(
        "--seconds", type=float, default=math.inf, help="give up on a mutant after about so long"
    )
    main(**vars(parser.parse_args()))
