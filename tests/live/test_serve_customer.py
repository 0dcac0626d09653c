"""`serve` in a home that has joined a provider, and holds no weights."""

import openai
import pytest
from support.providing import Provider
from support.serving import serve


def test_a_customer_serves_its_providers_model(lab):
    provider = Provider(lab, "hnd-tiny", customer_tokens=32)
    site = serve(lab, provider.admit("alice"))
    (model,) = site.openai.models.list()
    chunks = list(site.openai.completions.create(model=model.id, prompt="ROMEO", seed=1, stream=True))
    verification = chunks[-1].verification
    assert (verification["shared_home"], verification["evaluators"]) == (False, ["self"])
    assert verification["basis"] == model.basis in ("unchecked", "pinned")
    attested = site.fetch("/v1/audit", site.fetch(verification["receipt"]).body).json["attestation"]
    assert attested["generated"]["text"] == "".join(chunk.choices[0].text for chunk in chunks)
    assert set(attested["provers"].values()) == set(verification["provers"]) != {"self"}
    with pytest.raises(openai.BadRequestError, match="the provider's limit is 32") as refused:
        site.openai.completions.create(model=model.id, prompt="ROMEO", max_tokens=40)
    assert refused.value.code == "context_length_exceeded"
