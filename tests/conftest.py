import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for variable in ("GKR_HND_HOME", "GKR_HND_BROKER"):
    os.environ.pop(variable, None)

from hypothesis import settings  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
