"""The models that a server offers, and their receipts. It only reads the home: no request adds a model."""

import re
from collections.abc import Sequence
from contextlib import suppress

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.home.ledger import Status
from gkr_hnd.workers.home.text import quote

from ..client.client import Client
from .errors import Refusal
from .shapes import Listed

# The whole of a job's id, so that only whoever got the answer can name its receipt.
_COMPLETION = re.compile(r"(?:chatcmpl-|cmpl-)?([0-9a-f]{64})")


class Catalogue:
    """Without `names`, every model of the home that writes text, those added later too."""

    def __init__(self, client: Client, names: Sequence[str]):
        self._client, self._home, self._names = client, client._home, list(dict.fromkeys(names))
        for name in names:
            self._usable(name)

    def all(self) -> list[Listed]:
        models, listed = self._home.models, []
        for name in self._names or sorted({*models.names(), *map(models.name_of, models.ids())}):
            with suppress(BadInput):
                listed.append(self._listed(name, self._usable(name)))
        return listed

    def one(self, name: str) -> Listed:
        return self._listed(name, self.find(name))

    def find(self, name: str) -> Model:
        try:
            known = self._home.models.find(name)
        except BadInput:
            known = None
        if not known or not self._offers(known.id):
            offered = ", ".join(model.id for model in self.all()) or "none yet"
            message = f"the model {quote(name)} does not exist here; this server has {offered}"
            raise Refusal(404, "model_not_found", message, "model")
        return self._usable(name)

    def receipt(self, completion: str) -> bytes:
        entry = self._client._ledger.get(found[1]) if (found := _COMPLETION.fullmatch(completion)) else None
        if not entry or not self._offers(entry.model):
            raise Refusal(404, "receipt_not_found", f"no completion has the id {quote(completion)}")
        if entry.status != Status.ACCEPTED:
            raise Refusal(404, "receipt_not_found", f"this job is {entry.status}, so it has no receipt")
        return self._client.result(entry.id).receipt

    def _offers(self, model_id: bytes) -> bool:
        for name in self._names:
            with suppress(BadInput):  # it was removed since
                if self._home.models.find(name).id == model_id:
                    return True
        return not self._names

    def _usable(self, name: str) -> Model:
        model = self._home.models.find(name)
        if not (model.family.vocabulary and model.registration.tokenizer):
            raise BadInput(f"{name} has no tokenizer or no head, so it cannot write text")
        if not self._home.basis(model):
            raise BadInput(f"this home does not trust the registrar of {name}; see `gkr-hnd trust add`")
        return model

    def _listed(self, name: str, model: Model) -> Listed:
        context, allowed = model.family.context, self._client._allowed.tokens(self._client._broker())
        return Listed(
            id=name,
            object="model",
            created=int(self._home.models.folder(model.id).stat().st_mtime),
            owned_by=self._home.name_of(model.registrar),
            model_id=model.id.hex(),
            basis=str(self._home.basis(model)),
            max_model_len=min(context, allowed or context),
            chat=bool(model.language.template),
        )
