import logging
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for variable in ("GKR_HND_HOME", "GKR_HND_BROKER"):
    os.environ.pop(variable, None)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from support.live_harness import Lab  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("lab")) as lab:
        yield lab


@pytest.fixture
def notices(monkeypatch):
    """What the product tells its user in passing."""
    said, handler = [], logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    monkeypatch.setattr(logging.getLogger("gkr_hnd"), "handlers", [handler])
    return said
