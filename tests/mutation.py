"""Is every check needed? Takes each out of the verifying code in turn, and looks for a test that notices.

    python tests/mutation.py [FILE[:LINE]]...

It works on a temporary copy of the tree, in which every mutant stands behind a switch. One run of the tests
finds which of them reach each check. Then each mutant runs just those, in a fork, until one fails.
"""

import ast
import builtins
import copy
import os
import pickle
import re
import resource
import shutil
import sys
import tempfile
import time
from bisect import bisect
from collections import Counter, defaultdict
from contextlib import chdir, contextmanager
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ("crypto", "protocol", "workers", "tasks", "pipeline")
VERIFYING = {
    "crypto": "blst curve field header keys sumcheck transcript",
    "crypto/commitments": "aggregate mlkzg pedersen tiles",
    "crypto/exact": "matrix",
    "crypto/kernels": "checked",
    "protocol": "audit chain course job language opening receipt registration replay verdict",
    "protocol/wire": "encoding signed tensors",
    "protocol/model": "attention memory ops stages",
    "protocol/families": "gemma gpt2 hnd llama",
    "protocol/relations": "base channel field fixed openings products reduction",
    "workers": "checker evaluator requester verifier",
    "workers/home": "cache",
}
# Not the golden files: they notice any change of format, sound or not.
TESTS = [
    *(f"tests/{part}" for part in ("crypto", "protocol", "cheating", "pipeline/limits")),
    *(f"tests/pipeline/test_{name}.py" for name in ("gpt2_checkpoints", "prompts", "importing", "auditing")),
    "--ignore=tests/protocol/format",
]
CHECK = re.compile(r"_?(expect|require|within|one_each|finish|open|verify\w*|check_\w+|from_bytes)")
ABSORB = re.compile(r"absorb\w*|_append")
MEMORY_BYTES, CPU_SECONDS = 4 << 30, 600
# A mutant that only refuses less needs no patience, and one that may refuse honest work needs little.
NONE, LITTLE, MUCH = 0, 3, 40


class Mutant(NamedTuple):
    change: str
    statement: ast.stmt
    patience: float  # seconds of tests that pass the statement, after all those in which it refuses


def called(node):
    return getattr(node.func, "attr", getattr(node.func, "id", "")) if isinstance(node, ast.Call) else ""


def replaced(statement, old, new):
    return copy.deepcopy(statement, {id(old): new})


def without(items, item):
    return [other for other in items if other is not item]


def weakened(condition):
    """(node, what replaces it, what is lost) for each part of a compound condition."""
    for node in ast.walk(condition):
        if isinstance(node, ast.BoolOp):
            for value in node.values:
                rest = without(node.values, value)
                yield node, ast.BoolOp(node.op, rest) if len(rest) > 1 else rest[0], value
        elif isinstance(node, ast.Set):
            for item in node.elts if len(node.elts) > 1 else ():
                yield node, ast.Set(without(node.elts, item)), item
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if len(sides) == 3:  # a <= b <= c
                halves = [ast.Compare(sides[k], [node.ops[k]], [sides[k + 1]]) for k in (0, 1)]
                yield from ((node, kept, lost) for kept, lost in (halves, halves[::-1]))
            elif all(isinstance(side, ast.Tuple) for side in sides):  # (a, b) != (c, d)
                for pair in zip(*(side.elts for side in sides), strict=True):
                    left, right = (
                        ast.Tuple(without(s.elts, x), ast.Load()) for s, x in zip(sides, pair, strict=True)
                    )
                    yield (
                        node,
                        ast.Compare(left, node.ops, [right]),
                        ast.Compare(pair[0], node.ops, [pair[1]]),
                    )


def mutants(statement):
    """Of a simple statement, or of an `if` that ends in a refusal."""
    condition = None
    if isinstance(statement, ast.Raise):
        yield Mutant("no raise", ast.Pass(), NONE)
    elif isinstance(statement, ast.If):
        last, condition = statement.body[-1], statement.test
        yield Mutant(
            "no refusal", replaced(statement, last, ast.Pass()), NONE if isinstance(last, ast.Raise) else MUCH
        )
    elif isinstance(statement, ast.Expr) and ABSORB.fullmatch(called(statement.value)):
        # The message is still evaluated, since it may bind a name.
        yield Mutant("not absorbed", ast.Expr(statement.value.args[-1]), MUCH)
    elif isinstance(statement, ast.Expr) and CHECK.fullmatch(called(statement.value)):
        yield Mutant("no check", ast.Pass(), NONE)
        condition = statement
    elif isinstance(getattr(getattr(statement, "value", None), "op", None), ast.And):
        condition = statement  # one that is returned, or given a name
    for node, new, lost in weakened(condition) if condition else ():
        yield Mutant(f"without `{ast.unparse(lost)}`", replaced(statement, node, new), LITTLE)
    for call in ast.walk(statement):
        if called(call) == "narrow":
            unchecked = ast.parse(f"({ast.unparse(call.args[0])}).astype('int64')", mode="eval").body
            yield Mutant("no bound", replaced(statement, call, unchecked), NONE)
        elif called(call) == "Transcript":
            yield Mutant("no statement", replaced(statement, call.args[0], ast.Constant(b"")), MUCH)
        elif called(call) == "digest":
            for part in call.args[1:]:
                new = ast.Call(call.func, without(call.args, part), [])
                yield Mutant(f"`{ast.unparse(part)}` not hashed", replaced(statement, call, new), MUCH)


class Switchboard(ast.NodeTransformer):
    """Rewrites each statement that has mutants as `with __site__(n) as __mutant__: if __mutant__ == k: …`."""

    def __init__(self):
        self.sites = []  # (file:line, source, mutants)
        self.chosen = None  # (site, mutant)
        self.reached, self.refused = set(), set()

    def rewrite(self, path, name, lines):
        self._name, self._lines, self._function = name, lines, None
        path.write_text(ast.unparse(ast.fix_missing_locations(self.visit(ast.parse(path.read_text())))))

    def visit(self, node):
        if isinstance(node, ast.FunctionDef):
            outer, self._function = self._function, node.name
            node, self._function = self.generic_visit(node), outer
            return node
        if not self._function or not isinstance(node, ast.stmt) or not self._is_site(node):
            return self.generic_visit(node)
        if self._lines.isdisjoint((None, node.lineno)) or not (found := list(mutants(node))):
            return node
        self.sites.append((f"{self._name}:{node.lineno}", ast.unparse(node).split("\n")[0], found))
        switch = ast.parse(f"with __site__({len(self.sites) - 1}) as __mutant__: pass").body[0]
        for k, mutant in enumerate(found):
            node = ast.If(ast.parse(f"__mutant__ == {k}", mode="eval").body, [mutant.statement], [node])
        switch.body = [node]
        return switch

    def _is_site(self, node):
        if not isinstance(node, ast.If):
            return not hasattr(node, "body") and not isinstance(node, ast.Match)
        last = node.body[-1]
        refuses = isinstance(last, ast.Raise) or (
            isinstance(last, ast.Return) and self._function == "refusal"
        )
        return refuses and not node.orelse

    @contextmanager
    def site(self, number):
        self.reached.add(number)
        try:
            yield self.chosen[1] if self.chosen and self.chosen[0] == number else None
        except Exception:
            self.refused.add(number)
            raise


class Seen(NamedTuple):
    """Of one test, with no mutant."""

    seconds: float
    index: int
    reached: set
    refused: set


class Hunt:
    """A pytest plugin that runs tests only in forks, so that nothing cached outlives a mutant."""

    def __init__(self, board):
        self.board, self.failed, self.tally = board, False, defaultdict(Counter)

    def pytest_runtest_logreport(self, report):
        self.failed |= report.failed

    def pytest_runtestloop(self, session):
        from support.parties import parameters

        if session.testsfailed or not sys.modules["gkr_hnd.crypto"].__file__.startswith(os.getcwd()):
            pytest.exit("the tests cannot be collected from the copy")
        parameters()
        if not (seen := sorted(forked(self._survey, session.items) or ())):
            pytest.exit("the tests do not run to their end with no mutant")
        for number, (where, source, found) in enumerate(self.board.sites):
            refusing = [test for test in seen if number in test.refused]
            passing = [test for test in seen if number in test.reached and number not in test.refused]
            spent = list(accumulate(test.seconds for test in passing))
            for k, mutant in enumerate(found):
                items = [
                    session.items[test.index] for test in refusing + passing[: bisect(spent, mutant.patience)]
                ]
                self.board.chosen = number, k
                survived = not items or forked(self._all_pass, items)
                self.tally[where.split(":")[0]].update(mutants=1, survived=bool(survived))
                if survived:
                    print(f"{where}: {mutant.change}: {source}", flush=True)
        return True

    def _passes(self, item, following):
        self.failed = False
        item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
        return not self.failed

    def _all_pass(self, items):
        return all(map(self._passes, items, [*items[1:], None]))

    def _survey(self, items):
        seen = []
        for index, (item, following) in enumerate(zip(items, [*items[1:], None], strict=True)):
            self.board.reached, self.board.refused, start = set(), set(), time.process_time()
            if self._passes(item, following):
                seen.append(Seen(time.process_time() - start, index, self.board.reached, self.board.refused))
            else:
                print(f"left out, because it fails with no mutant: {item.nodeid}", flush=True)
        return seen


def forked(function, *arguments):
    """The function's result, or None if its process dies."""
    with tempfile.TemporaryFile() as result:
        if not (child := os.fork()):
            try:
                for kind, limit in ((resource.RLIMIT_AS, MEMORY_BYTES), (resource.RLIMIT_CPU, CPU_SECONDS)):
                    resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))
                pickle.dump(function(*arguments), result)
                result.flush()
                os._exit(0)
            finally:
                os._exit(1)
        if os.waitpid(child, 0)[1]:
            return None
        result.seek(0)
        return pickle.load(result)


def main(targets):
    board = Switchboard()
    hunt, builtins.__site__ = Hunt(board), board.site
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        ignore = shutil.ignore_patterns("__pycache__")
        for package in PACKAGES:
            shutil.copytree(ROOT / package, Path("gkr_hnd", package), ignore=ignore)
        for name in ("tests", "docs"):
            shutil.copytree(ROOT / name, name, ignore=ignore)
        shutil.copy(ROOT / "pyproject.toml", ".")
        for name, lines in targets.items():
            board.rewrite(Path("gkr_hnd", name), name, lines)
        sys.path[0] = os.getcwd()
        options = [
            "-p",
            "no:terminal",
            "-p",
            "no:faulthandler",
            "-o",
            "addopts=",
            "--capture=no",
            "--assert=plain",
        ]
        if pytest.main([*options, *TESTS], [hunt]):
            sys.exit("the tests could not be run; see `make test`")
    total = sum(hunt.tally.values(), Counter())
    for name, counts in (*hunt.tally.items(), ("in all", total)):
        print(f"{name:36} {counts['mutants']:4} mutants {counts['survived']:3} survived")
    print(f"{sum(os.times()[:4]):.0f} CPU seconds")
    sys.exit(1 if total["survived"] else 0)


def chosen(arguments):
    """The lines to mutate, by file. None stands for all."""
    targets = defaultdict(set)
    every = [f"{folder}/{name}.py" for folder, names in VERIFYING.items() for name in names.split()]
    for name, _, line in (argument.partition(":") for argument in arguments or every):
        if Path(name).parts[0] not in PACKAGES or ".." in Path(name).parts or not (ROOT / name).is_file():
            sys.exit(f"{name} is not a source file; name one as in protocol/verdict.py")
        targets[name].add(int(line) if line else None)
    return targets


if __name__ == "__main__":
    main(chosen(sys.argv[1:]))
