"""Loops that Numba compiles. They check no bounds, so their callers check shapes first.

Numba is slow to load, and a verifier needs none of this. So other modules import these inside functions.
"""

from importlib import import_module


def warm() -> None:
    """Load every kernel from the cache, or compile it. Otherwise its first use does."""
    for module in ("blocks", "lines", "rounds"):
        import_module(f"{__name__}.{module}")
