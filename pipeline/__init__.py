"""The public Python API. Only the names in `__all__` are kept stable from release to release."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gkr_hnd.crypto.errors import BadInput, Error, Reason, Rejected, Unavailable

from .platforms import require_posix

if TYPE_CHECKING:
    from .client.auditing import audit
    from .client.client import Client
    from .client.results import Attestation, Freed, Generated, JobStatus, JobSummary, ModelSummary, Result
    from .client.stream import Stream

    __version__: str

__all__ = [
    "Attestation",
    "BadInput",
    "Client",
    "Error",
    "Freed",
    "Generated",
    "JobStatus",
    "JobSummary",
    "ModelSummary",
    "Reason",
    "Rejected",
    "Result",
    "Stream",
    "Unavailable",
    "audit",
]


def __getattr__(name: str) -> Any:
    # On demand, so that `gkr-hnd --help` does not wait for NumPy.
    if name == "__version__":
        return import_module("importlib.metadata").version("gkr-hnd")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_posix()
    module = {"Client": "client", "Stream": "stream", "audit": "auditing"}.get(name, "results")
    return getattr(import_module(f".client.{module}", __name__), name)
