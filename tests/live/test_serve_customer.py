"""`serve` in a home that has joined a provider, and holds no weights."""

import openai
import pytest
import redis
from support.live_harness import PATIENCE, wait_for
from support.providing import Provider, connect
from support.serving import add_model, serve

from gkr_hnd.pipeline import Client
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.presence import Monitor
from gkr_hnd.tasks.broker.queues import workers_table
from gkr_hnd.workers.home.home import Home


def test_a_customer_serves_its_providers_model(lab):
    provider = Provider(lab, "hnd-tiny", customer_tokens=32)
    site = serve(lab, provider.admit("alice"))
    (model,) = site.openai.models.list()
    assert model.max_model_len == 32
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


def test_a_chat_with_no_length_gets_what_the_provider_allows(lab):
    provider = Provider(lab, "hnd-tiny", customer_tokens=64)
    add_model(lab, provider.path, "llama")
    answer = Client(provider.admit("alice")).chat("llama", "Hi", timeout=PATIENCE).generated
    assert (len(answer.prompt_tokens) + len(answer.tokens) - 1, answer.finish_reason) == (64, "length")


def test_a_customer_sees_the_queues_of_offered_models_only(lab):
    provider = Provider(lab, "hnd-tiny")
    broker = Broker.of(Home(alice := provider.admit("alice")))

    def served(path):
        return {name.split(".")[3] for name in Monitor(Broker.of(Home(path))).processes([broker.provider])}

    wait_for(lambda: served(alice), "the provider's workers")
    tiny, small = (Home(provider.path).models.find(name).id.hex()[:12] for name in ("hnd-tiny", "small"))
    assert (served(alice), served(provider.path)) == ({tiny}, {tiny, small})
    with pytest.raises(redis.exceptions.NoPermissionError):
        connect(alice).hvals(workers_table(broker.provider))
