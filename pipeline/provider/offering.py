"""Which models a provider serves to others. Witnesses give away weights, so it serves only those it names."""

from collections.abc import Container
from contextlib import suppress
from typing import NamedTuple

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.home.home import Home

from .invitation import Catalogue


class Offering(NamedTuple):
    """Every model whose weights the home holds, those added later too, but for the `withheld`."""

    home: Home
    withheld: Container[bytes]

    def get(self, model_id: bytes) -> Model | None:
        models = self.home.models
        if model_id not in self.withheld and model_id in models.ids():
            with suppress(BadInput):  # one damaged model must not stop the others
                if all(map(models.has_weights, (model := models.get(model_id)).stages.values())):
                    return model
        return None

    def catalogue(self) -> Catalogue:
        named = {name: model_id for name, model_id in self.home.models.names().items() if self.get(model_id)}
        return Catalogue(tuple(named), tuple(named.values()))
