"""What an auditor knows before it opens a receipt: a model, and whom it believes."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from gkr_hnd.crypto.keys import key_id
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.admission import Demands, judge
from gkr_hnd.workers.home.basis import Basis
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Identity, Role
from gkr_hnd.workers.home.models import check_tokenizer
from gkr_hnd.workers.home.names import short_id
from gkr_hnd.workers.home.naming import Named, attested_name, providers_name

from ..formats.bundle import read_offer

log = logging.getLogger("gkr_hnd")


@dataclass(frozen=True)
class Auditor:
    model: Model
    tokenizer: bytes
    basis: Basis | None
    named: Named
    offered: Named | None = None  # by a provider
    parties: dict[str, Identity] = field(default_factory=dict)  # the keys that it trusts
    holdings: list[set[bytes]] = field(default_factory=list)  # all the keys that each party has shown

    @classmethod
    def at_home(cls, home: Home, model_id: bytes, reads_text: bool) -> Self:
        model = home.models.get(model_id)
        tokenizer = home.models.tokenizer(model) if reads_text and model.registration.tokenizer else b""
        names = attested_name(home, model_id), providers_name(home, model_id)
        return cls(model, tokenizer, home.basis(model), *names, home.parties(), [*home.holdings().values()])

    @classmethod
    def of_bundle(cls, path: Path) -> Self:
        """It trusts nobody, so the bundle's name for the model counts for nothing."""
        model, tokenizer, *_ = read_offer(path)
        if model.registration.tokenizer:
            check_tokenizer(model, tokenizer)
        return cls(model, tokenizer, judge(model, Demands(unchecked=True)), Named(short_id(model.id), None))

    def demanding(self, demands: Demands) -> Self:
        found = self.basis, judge(self.model, demands)
        return replace(self, basis=next((basis for basis in Basis if basis in found), None))

    def believing(self, identities: Iterable[Identity]) -> Self:
        """As evaluators, and in no other role."""
        parties, holdings = dict(self.parties), list(self.holdings)
        for identity in identities:
            holdings.append(set(identity.values()))
            if key := identity.get(Role.EVALUATOR):
                parties[key_id(key)] = {**parties.get(key_id(key), {}), Role.EVALUATOR: key}
            else:
                log.warning("an identity that you gave has no evaluator key, so its word counts for nothing")
        return replace(self, parties=parties, holdings=holdings)

    def trusted(self, role: Role) -> set[bytes]:
        return {identity[role] for identity in self.parties.values() if role in identity}

    def name_of(self, key: bytes, role: Role) -> str:
        return next((name for name, keys in self.parties.items() if keys.get(role) == key), key_id(key))

    def one_party(self, *keys: bytes) -> bool:
        return len(set(keys)) == 1 or any(set(keys) <= held for held in self.holdings)
