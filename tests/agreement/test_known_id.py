"""The shipped id of a public model is the one that this machine computes."""

import pytest
from known_ids import entry

from gkr_hnd.workers.home.basis import known_models

pytestmark = pytest.mark.agreement

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


def test_a_listed_id_follows_from_its_checkpoint():
    listed = {known.revision: id_.hex() for id_, known in known_models().items() if known.repository == MODEL}
    assert listed, f"run `make known MODELS={MODEL}`"
    for revision, model_id in listed.items():
        assert entry(f"{MODEL}@{revision}")["id"] == model_id
