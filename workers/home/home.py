"""A party's home folder: its keys, whom it trusts, and the models that it knows."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Self

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.header import with_header
from gkr_hnd.crypto.keys import KEY_BYTES, SecretKey, key_id
from gkr_hnd.protocol.registration import Model

from . import files
from .basis import Basis, best_basis
from .identity import Identity, Role, format_identity, in_roles, parse_identity
from .members import Members
from .models import Models
from .nearest import did_you_mean
from .settings import Settings, new_config
from .text import read_body, read_text

SELF = "self"  # the name under which a home knows its own identity

PathLike = str | os.PathLike[str]


def locate(path: PathLike | None) -> Path:
    if not (path := path or os.environ.get("GKR_HND_HOME")):
        from platformdirs import user_data_path

        path = user_data_path("gkr-hnd")
    return Path(path).expanduser().absolute()


class Home:
    def __init__(self, path: Path):
        if not (path / "config.toml").is_file():
            raise BadInput(f"{path} is not a gkr-hnd home; make one with `gkr-hnd init`")
        self.path = path
        self.settings = Settings.read(path / "config.toml")
        self.models = Models(path)
        self.members = Members(path)

    @classmethod
    def open(cls, path: PathLike | None = None) -> Self:
        """The first command that needs a home makes one that plays every role."""
        root = locate(path)
        return cls(root) if (root / "config.toml").is_file() else cls.create(root, Role, exist_ok=True)

    @classmethod
    def create(
        cls,
        path: Path,
        roles: Iterable[Role],
        broker: str | None = None,
        given: Mapping[Role, SecretKey] | None = None,
        exist_ok: bool = False,
    ) -> Self:
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            for folder in ("keys", "run"):
                (path / folder).mkdir(mode=0o700, exist_ok=True)
        except OSError as error:
            raise BadInput(f"cannot make a home in {path}: {error.strerror}") from None
        with files.Lock(path / "run" / "create.lock"):
            if not (path / "config.toml").exists():
                for role in roles:
                    if not (file := path / "keys" / f"{role}.key").exists():
                        key = (given or {}).get(role) or SecretKey.generate()
                        files.write(file, with_header("key", key.seed), private=True)
                # Written last, since it is what makes the folder a home. It may hold a password.
                files.write(path / "config.toml", new_config(broker), private=True)
            elif not exist_ok:
                raise BadInput(f"{path} is a home already; choose another folder with --home")
        return cls(path)

    @cached_property
    def keys(self) -> dict[Role, SecretKey]:
        paths = {role: self.path / "keys" / f"{role}.key" for role in Role}
        return {role: read_key(path) for role, path in paths.items() if path.exists()}

    def key(self, role: Role) -> SecretKey:
        if role not in self.keys:
            raise BadInput(
                f"{self.path} has no {role} key; use the home that was made with `init --role {role}`"
            )
        return self.keys[role]

    @property
    def identity(self) -> Identity:
        return {role: key.public for role, key in self.keys.items()}

    def parties(self) -> dict[str, Identity]:
        """This home and those that it trusts. Read afresh, so that running workers follow changes."""
        parties = {SELF: self.identity}
        for path in sorted((self.path / "trust").glob("[!.]*")):
            try:
                parties[path.name] = read_identity(path)
            except BadInput:
                if path.exists():
                    raise
        return parties

    def trusted(self, role: Role) -> list[bytes]:
        return list(dict.fromkeys(identity[role] for identity in self.parties().values() if role in identity))

    def basis(self, model: Model) -> Basis | None:
        """None if all that spoke for the model was a registrar whom this home no longer trusts."""
        if model.registrar == self.identity.get(Role.REGISTRAR):
            return Basis.REGISTERED
        return best_basis(model, self.trusted(Role.REGISTRAR), self.models.recorded_basis(model))

    def name_of(self, key: bytes, role: Role | None = None) -> str:
        """What this home calls the holder of a key. With `role`, only if it trusts the key in that role."""
        for name, identity in self.parties().items():
            if key == identity.get(role) if role else key in identity.values():
                return name
        return key_id(key)

    def holdings(self) -> dict[str, set[bytes]]:
        """All the keys that each party has shown, trusted or not. They tell when two roles are one party."""
        held = {name: set(identity.values()) for name, identity in self.parties().items()}
        for name, keys in held.items():
            path = self._whole(name)
            # One that lacks the trusted keys was left behind by an earlier party of this name.
            if path.exists() and keys <= (whole := set(read_identity(path).values())):
                keys |= whole
        return held

    def trust(self, name: str, identity: Identity, roles: set[Role] | None = None) -> Identity:
        """In `roles`, or in all of its own. Gives the keys that are now trusted."""
        trusted = in_roles(identity, roles) if roles else identity
        path = self.path / "trust" / files.check_name("party", name)
        with self.lock("trust"):
            parties = self.parties()
            # Under two names, a party would outlive its removal, and could pass for two independent ones.
            # This home's own keys are exempt: a further host holds one key of the party that it trusts.
            for other, keys in self.holdings().items():
                if (
                    other != SELF
                    and keys & set(identity.values())
                    and (other, parties[other]) != (name, trusted)
                ):
                    raise BadInput(
                        f"a key of this party is trusted as `{other}` already; "
                        "remove that party, and add it once, with each --role"
                    )
            served = self.members.get(name)
            if (
                name.lower() == SELF
                or (path.exists() and parties.get(name) != trusted)
                or (served and not set(identity.values()) <= set(served.identity.values()))
            ):
                raise BadInput(
                    f"`{name}` is the name of another party; choose a new one, or remove that party first"
                )
            self._whole(name).parent.mkdir(parents=True, exist_ok=True)
            if trusted != identity:
                files.write(self._whole(name), f"{format_identity(identity)}\n".encode())
            files.write(path, f"{format_identity(trusted)}\n".encode())
        return trusted

    def distrust(self, party: str) -> list[str]:
        """Forget a party, given by name or by identity, under every name that has one of its keys.

        A provider also stops serving it, or withdraws its invitation.
        """
        with self.lock("trust"):
            others = {name: keys for name, keys in self.holdings().items() if name != SELF}
            for member in self.members.all():
                others.setdefault(member.name, set()).update(member.identity.values())
            names = [party] if party in others else []
            keys = set(parse_identity(party).values() if "=" in party else others.pop(party, ()))
            # A home from before `trust` refused it may have one key under several names.
            while more := [name for name in others if others[name] & keys]:
                names += more
                keys = keys.union(*map(others.pop, more))
            if not names:
                near = did_you_mean(party, others)
                raise BadInput(f"no trusted party is {party!r:.80}{near}; `gkr-hnd trust list` shows them")
            for name in names:
                self.members.remove(name)
                (self.path / "trust" / name).unlink(missing_ok=True)
                self._whole(name).unlink(missing_ok=True)
        return sorted(names)

    def _whole(self, name: str) -> Path:
        """The whole identity of a party that is trusted in only some of its roles."""
        return self.path / "trust" / ".whole" / name

    def lock(self, name: str) -> files.Lock:
        return files.Lock(self.run / f"{name}.lock")

    @cached_property
    def run(self) -> Path:
        """For what matters only while processes run."""
        (self.path / "run").mkdir(mode=0o700, exist_ok=True)
        return self.path / "run"


def read_identity(path: Path) -> Identity:
    try:
        return parse_identity(read_text(path, 4096))
    except BadInput as error:
        remedy = f"`gkr-hnd trust add {path.name} IDENTITY` if you still trust that party"
        raise BadInput(f"{path}: {error}. Delete that file, and run {remedy}") from None


def read_key(path: Path) -> SecretKey:
    return SecretKey(read_body(path, "key", KEY_BYTES))
