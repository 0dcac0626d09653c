"""The ways in which `mutation.py` takes a check out, and the switch that it puts each of them behind."""

import ast
import copy
import re
from collections import Counter
from typing import NamedTuple

CHECK = re.compile(
    r"_?(expect|within|one_each|finish|from_bytes|settle|replay|(require|open|verify|check|refuse|raise)\w*)"
)
ABSORB = re.compile(r"absorb\w*|_append")
COMPILED = {"kernel", "part", "instruction"}  # Numba cannot compile a switch


class Mutant(NamedTuple):
    change: str
    statement: ast.stmt
    lenient: bool = (
        False  # it only raises less, so a test in which the statement raises nothing cannot kill it
    )


class Site(NamedTuple):
    key: str  # has no line number, so that it outlasts an edit elsewhere in the file
    file: str
    line: int
    source: str
    mutants: list[Mutant]


def expression(source):
    return ast.parse(source, mode="eval").body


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


def refuses(statement):
    return (
        isinstance(statement, ast.If) and isinstance(statement.body[-1], ast.Raise) and not statement.orelse
    )


def mutants(statement):
    """Of a simple statement, or of an `if` that ends in a `raise`."""
    condition, value = None, getattr(statement, "value", None)
    if isinstance(statement, ast.Raise):
        yield Mutant("no raise", ast.Pass(), lenient=True)
    elif isinstance(statement, ast.If):
        condition = statement.test
        yield Mutant("no refusal", replaced(statement, statement.body[-1], ast.Pass()), lenient=True)
    # The arguments are still evaluated, since they may bind a name, or do the work that is being checked.
    elif isinstance(statement, ast.Expr) and ABSORB.fullmatch(called(value)):
        yield Mutant("not absorbed", ast.Expr(value.args[-1]))
    elif isinstance(statement, ast.Expr) and CHECK.fullmatch(called(value)):
        condition = statement
        yield Mutant("no check", ast.Expr(ast.Tuple(value.args, ast.Load())), lenient=True)
    elif isinstance(getattr(value, "op", None), ast.And):
        condition = statement  # one that is returned, or given a name
    for node, new, lost in weakened(condition) if condition else ():
        yield Mutant(f"without `{ast.unparse(lost)}`", replaced(statement, node, new))
    for call in ast.walk(statement):
        if called(call) == "narrow":
            unchecked = expression(f"({ast.unparse(call.args[0])}).astype('int64')")
            yield Mutant("no bound", replaced(statement, call, unchecked), lenient=True)
        elif called(call) == "Transcript":
            yield Mutant("no statement", replaced(statement, call.args[0], ast.Constant(b"")))
        elif called(call) == "digest":
            for part in call.args[1:]:
                new = ast.Call(call.func, without(call.args, part), [])
                yield Mutant(f"`{ast.unparse(part)}` not hashed", replaced(statement, call, new))
        elif called(call) == "open" and len(call.args) == 2 and ast.unparse(call.args[0]).istitle():
            signer = expression(f"[{ast.unparse(call.func.value)}.key]")
            if ast.dump(signer) != ast.dump(call.args[1]):
                yield Mutant("any signer", replaced(statement, call.args[1], signer), lenient=True)


def decisions(statement):
    """Of a function that answers rather than raises: each `if`, and each filter, decides otherwise."""
    if isinstance(statement, ast.If):
        tests = [(statement.test, (True, False))]
    else:
        loops = (node for node in ast.walk(statement) if isinstance(node, ast.comprehension))
        tests = [(test, (True,)) for loop in loops for test in loop.ifs]
    for test, answers in tests:
        for answer in answers:
            fixed = expression(f"[({ast.unparse(test)}), {answer}][1]")
            yield Mutant(f"`{ast.unparse(test)}` is {answer}", replaced(statement, test, fixed))
        for node, new, lost in weakened(test):
            yield Mutant(f"without `{ast.unparse(lost)}`", replaced(statement, node, new))


class Switchboard(ast.NodeTransformer):
    """Rewrites each statement that has mutants as `with board[key] as mutant: if mutant == k: …`."""

    def __init__(self, file, deciding):
        self.sites, self._file, self._deciding = [], file, deciding
        self._function, self._keys = None, Counter()

    def rewrite(self, source):
        tree = self.visit(ast.parse(source))
        tree.body.insert(bool(ast.get_docstring(tree)), ast.parse("import switches as __switches__").body[0])
        return ast.unparse(ast.fix_missing_locations(tree))

    def visit(self, node):
        if isinstance(node, ast.FunctionDef):
            if any((called(d) or getattr(d, "id", "")) in COMPILED for d in node.decorator_list):
                return node
            outer, self._function = self._function, node.name
            node, self._function = self.generic_visit(node), outer
            return node
        if not self._function or not isinstance(node, ast.stmt):
            return self.generic_visit(node)
        deciding, source = self._function in self._deciding, ast.unparse(node).split("\n")[0]
        if refuses(node):
            found = [*mutants(node)]
        elif hasattr(node, "body") or isinstance(node, ast.Match):
            node = self.generic_visit(node)
            found = [*decisions(node)] if deciding and isinstance(node, ast.If) else []
        else:
            found = [*mutants(node), *(decisions(node) if deciding else ())]
        return self._switched(node, source, found) if found else node

    def _switched(self, node, source, found):
        self._keys[name := f"{self._file} {self._function} {source}"] += 1
        self.sites.append(site := Site(f"{name} {self._keys[name]}", self._file, node.lineno, source, found))
        switch = ast.parse(f"with __switches__.board[{site.key!r}] as __mutant__: pass").body[0]
        for k, mutant in enumerate(found):
            node = ast.If(expression(f"__mutant__ == {k}"), [mutant.statement], [node])
        switch.body = [node]
        return switch
