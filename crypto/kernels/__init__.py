"""Loops that Numba compiles. They check no bounds, so their callers check shapes first.

Numba is slow to load, and a verifier needs none of this. So other modules import only this package, and
`kernels.lines` loads that module when it is first used.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

_MODULES = ("attention", "blocks", "curves", "lines", "norms", "pointwise", "residues", "rounds")

if TYPE_CHECKING:
    from . import attention, blocks, curves, lines, norms, pointwise, residues, rounds  # noqa: F401
else:

    def __getattr__(name: str) -> ModuleType:
        if name not in _MODULES:
            raise AttributeError(name)
        return import_module(f"{__name__}.{name}")


def warm() -> None:
    """Load every kernel from the cache, or compile it. Otherwise its first use does."""
    for module in _MODULES:
        import_module(f"{__name__}.{module}")
