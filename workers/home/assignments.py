"""Who proves and who evaluates each stage of a model, in the requests that this home signs."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.wire.limits import MAX_EVALUATORS, require
from gkr_hnd.protocol.wire.messages import Assignment

from . import files
from .home import SELF, Home
from .identity import Role
from .nearest import did_you_mean
from .settings import read_stored


class Assignments:
    """Parties are stored by name, so that one that is no longer trusted is no longer assigned."""

    def __init__(self, home: Home, model: Model):
        self._home, self._parties = home, home.parties()
        self._holdings = home.holdings().values()
        self._model, self._chosen = model, self._read(model.id)

    def __getitem__(self, stage: str) -> Assignment:
        (prover,), evaluators = (self._keys(stage, role) for role in (Role.PROVER, Role.EVALUATOR))
        if not self._chosen.get(stage, {}).get(Role.EVALUATOR):
            # Any listed evaluator can settle a block, so the prover's own would undo all the others.
            evaluators = tuple(key for key in evaluators if not self.same_party(prover, key)) or evaluators
        return Assignment(stage, prover, evaluators)

    def choose(self, stages: Iterable[str], prover: str | None, evaluators: Sequence[str]) -> None:
        require("the number of evaluators of a block", len(evaluators), MAX_EVALUATORS)
        choice = {Role.PROVER: [prover] if prover else [], Role.EVALUATOR: list(evaluators)}
        for role, names in choice.items():
            for name in names:
                self._key(name, role)
        with self._home.lock("assign"):
            self._chosen = self._read(self._model.id)  # another command may have chosen meanwhile
            for stage in stages:
                self._chosen.setdefault(stage, {}).update({r: names for r, names in choice.items() if names})
            self._write()

    def inherit(self, old: bytes) -> tuple[list[str], dict[Role, list[str]]]:
        """Take another model's choices where this one has none.

        Gives the parties taken, and for each role the stages that only this model has and that got nobody.
        """
        kept: dict[str, None] = {}
        lost: dict[Role, list[str]] = {}
        with self._home.lock("assign"):
            theirs, self._chosen = self._read(old), self._read(self._model.id)
            stages = self._home.models.get(old).stages if theirs else {}
            for role in (Role.PROVER, Role.EVALUATOR):
                choices = {stage: tuple(theirs.get(stage, {}).get(role, ())) for stage in stages}
                distinct = set(choices.values())
                everywhere = next(iter(distinct)) if len(distinct) == 1 else ()
                for stage in self._model.stages:
                    if self._chosen.get(stage, {}).get(role):
                        continue
                    if names := choices.get(stage, everywhere):
                        self._chosen.setdefault(stage, {})[role] = list(names)
                        kept |= dict.fromkeys(f"{role} {name}" for name in names)
                    elif stage not in stages and any(distinct):
                        lost.setdefault(role, []).append(stage)
            if kept:
                self._write()
        return list(kept), lost

    def same_party(self, first: bytes, second: bytes) -> bool:
        return any({first, second} <= keys for keys in self._holdings)

    def _path(self, model_id: bytes) -> Path:
        return self._home.models.folder(model_id) / "assignments.json"

    def _read(self, model_id: bytes) -> dict[str, dict[str, list[str]]]:
        return read_stored(self._path(model_id), "stages", _is_choice)

    def _write(self) -> None:
        (path := self._path(self._model.id)).parent.mkdir(exist_ok=True)
        files.write(path, json.dumps({"version": 1, "stages": self._chosen}, indent=1).encode())

    def _keys(self, stage: str, role: Role) -> tuple[bytes, ...]:
        names = self._chosen.get(stage, {}).get(role) or self._default(stage, role)
        return tuple(dict.fromkeys(self._key(name, role) for name in names))

    def _default(self, stage: str, role: Role) -> list[str]:
        """The home itself if it plays the role; else the one prover, or every evaluator, that it trusts."""
        names = [name for name, identity in self._parties.items() if role in identity]
        if not names:
            raise BadInput(f"this home trusts no {role}; add one with `gkr-hnd trust add NAME IDENTITY`")
        if SELF in names:
            return [SELF]
        if role == Role.PROVER and len(names) > 1:
            model = self._home.models.name_of(self._model.id)
            raise BadInput(
                f"block {stage} has no prover, and this home trusts several ({', '.join(names)}); "
                f"choose with `gkr-hnd assign {model} --blocks {stage} --prover NAME`"
            )
        return names[:MAX_EVALUATORS]

    def _key(self, name: str, role: Role) -> bytes:
        if role not in self._parties.get(name, {}):
            near = did_you_mean(name, (known for known, keys in self._parties.items() if role in keys))
            raise BadInput(
                f"{name!r:.80} is not a trusted {role}{near}; see `gkr-hnd trust list` and `gkr-hnd assign`"
            )
        return self._parties[name][role]


def _is_choice(value: object) -> bool:
    return isinstance(value, dict) and all(
        isinstance(names, list)
        and len(names) <= (1 if role == Role.PROVER else MAX_EVALUATORS)
        and all(isinstance(name, str) for name in names)
        for role, names in value.items()
    )
