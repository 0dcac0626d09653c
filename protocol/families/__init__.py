"""One file for each family of models."""

from .base import Config, Family, Memory, Tensor
from .gpt2 import Gpt2
from .hnd import Hnd

FAMILIES: dict[str, type[Family]] = {family.tag: family for family in (Hnd, Gpt2)}

__all__ = ["FAMILIES", "Config", "Family", "Memory", "Tensor"]
