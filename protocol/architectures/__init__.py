"""One file for each family of models."""

from .base import Architecture, Config, Tensor
from .hnd import Hnd

ARCHITECTURES: dict[str, type[Architecture]] = {family.tag: family for family in (Hnd,)}

__all__ = ["ARCHITECTURES", "Architecture", "Config", "Tensor"]
