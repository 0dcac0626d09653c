"""Which models a provider serves to others. Witnesses give away weights, so it serves only those it names."""

from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.registration import Model
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.presence import Monitor, Presence
from gkr_hnd.tasks.broker.queues import stage_queue
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role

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


class Noticeboard:
    """Shows customers the provider's workers, with the queues of the offered models only."""

    def __init__(self, offering: Offering, broker: Broker):
        self._offering, self._monitor, self._key = offering, Monitor(broker), offering.home.key(Role.PROVER)
        self._seen: list[Presence] = []

    def update(self) -> None:
        if (workers := self._monitor.workers(self._key.public)) == self._seen:
            return
        models = filter(None, map(self._offering.get, self._offering.home.models.ids()))
        offered = {
            stage_queue(self._key.public, Role.PROVER, m.id, name) for m in models for name in m.stages
        }
        shown = (replace(each, queues=tuple(q for q in each.queues if q in offered)) for each in workers)
        self._monitor.offer(self._key, shown)
        self._seen = workers
