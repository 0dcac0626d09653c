"""The relations that a model can be registered for."""

from ..registration import Model
from .base import Claims, Execution, Hand, Opening, Relation
from .field import Field
from .fixed import Fixed

_RELATIONS: dict[str, Relation] = {"fixed": Fixed(), "field": Field()}

__all__ = ["Claims", "Execution", "Hand", "Opening", "Relation", "relation_of"]


def relation_of(model: Model) -> Relation:
    return _RELATIONS[model.registration.relation]
