"""One file for each family of models."""

from .base import Architecture, Config, Tensor
from .gpt2 import Gpt2
from .hnd import Hnd

ARCHITECTURES: dict[str, type[Architecture]] = {family.tag: family for family in (Hnd, Gpt2)}

__all__ = ["ARCHITECTURES", "Architecture", "Config", "Tensor"]
