"""Where gkr-hnd cannot run."""

import sys

from gkr_hnd.crypto.errors import BadInput


def require_posix() -> None:
    """Our file locks, signals and process groups are POSIX's, and Celery does not support Windows."""
    if sys.platform.startswith("win"):
        raise BadInput(
            "gkr-hnd does not run on Windows itself; install it under WSL 2 or in a Linux container"
        )
