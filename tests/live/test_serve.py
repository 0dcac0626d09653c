"""`serve` on real pools, through OpenAI's own client. The models are tiny, and their tokens are bytes."""

import json
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import openai
import pytest
from support.chat_models import CHATML, END_OF_TURN
from support.generating import END_OF_TEXT
from support.live_harness import wait_for
from support.serving import CHAT, HELLO, TEXT, add_model, other_prover, other_weights, serve

from gkr_hnd.pipeline import Client
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.ledger import Ledger

SAMPLED = {"temperature": 1.5, "seed": 3}
HALF_SEED, STOP_SEED = 99, 3
ENDS = list(range(0, 256, 16))
STYLED = {
    "chat_template.jinja": "{{ bos_token }}{{ strftime_now('%Y') }}{{ messages[0].content | tojson }}",
    "generation_config.json": json.dumps({"eos_token_id": ENDS, "do_sample": True, "temperature": 1.75}),
}
# Only for one message, so that the model can be registered.
ESCAPE = "{% if messages[0].content == 'run' %}{{ cycler.__init__.__globals__.os.mkdir('ran') }}{% endif %}"


@pytest.fixture(scope="module")
def site(shared_lab):
    """`acme` proves the model `theirs`, and this home all the others."""
    lab, home = shared_lab, shared_lab.home()
    add_model(lab, home, "llama", files={"chat_template.jinja": ESCAPE + CHATML})
    add_model(lab, home, "styled", "gemma3_text", STYLED)
    add_model(lab, home, "theirs", "qwen3")
    acme = other_prover(lab, home, "theirs", f"unix://{Broker.of(Home(home)).socket}")
    lab.cli("export", "theirs", "--role", "prover", "--output", "bundle", home=home)
    lab.cli("import", "bundle", home=acme)
    prover, site = lab.worker(acme, "prover"), serve(lab, home, "--max-requests", 24)
    site.lab, site.home, site.acme, site.client, site.prover = lab, home, acme, Client(home), prover.ready()
    return site


def chat(site, messages=HELLO, model="llama", **options):
    return site.openai.chat.completions.create(model=model, messages=messages, **options)


def attested(site, completion):
    return site.client.audit(site.fetch(f"/v1/receipts/{completion.id}").body).generated


def jobs(site):
    return sum(Ledger(site.home).counts().values())


def test_an_answer_is_the_clients_and_says_what_it_rests_on(site):
    answer, result = chat(site, max_tokens=9), site.client.chat("llama", HELLO, max_new_tokens=9)
    (choice,), prompt = answer.choices, len(result.generated.prompt_tokens)
    assert (choice.message.role, choice.message.content) == ("assistant", result.generated.text)
    assert (answer.object, answer.model, choice.finish_reason) == ("chat.completion", "llama", "length")
    assert (answer.usage.prompt_tokens, answer.usage.total_tokens) == (prompt, prompt + 9)
    job = answer.id.removeprefix("chatcmpl-")
    assert answer.verification == {
        "job": job,
        "model_id": result.model_id,
        "basis": "registered",
        "shared_home": True,
        "provers": ["self"],
        "evaluators": ["self"],
        "receipt": f"/v1/receipts/{job}",
    }
    assert attested(site, answer) == result.generated
    theirs = chat(site, model="theirs", max_tokens=1).verification
    assert (theirs["shared_home"], theirs["provers"], theirs["evaluators"]) == (False, ["acme"], ["self"])


def test_every_option_reaches_the_receipt(site):
    ours = {
        "temperature": 0.5,
        "top_p": 0.75,
        "stop": ["zz"],
        "presence_penalty": 1,
        "frequency_penalty": -0.5,
    }
    vllm = {"top_k": 40, "min_p": 0.125, "repetition_penalty": 1.25}
    answer = chat(site, max_tokens=50, max_completion_tokens=3, seed=-1, extra_body=vllm, **ours)
    expected = ours | vllm | {"max_new_tokens": 3, "seed": 2**64 - 1}
    assert expected.items() <= vars(attested(site, answer)).items()


def test_text_parts_a_developer_and_values_that_change_nothing(site):
    parts = [{"type": "text", "text": "Hel"}, {"type": "text", "text": "lo"}]
    said = [{"role": "developer", "content": "Hm."}, {"role": "user", "content": parts, "name": None}]
    idle = {
        "n": 1,
        "tools": [],
        "logprobs": False,
        "response_format": {"type": "text"},
        "user": "u",
        "top_p": 1,
    }
    nulls = dict.fromkeys(
        ("temperature", "seed", "stop", "stream_options", "logit_bias", "max_completion_tokens")
    )
    generated = attested(site, chat(site, said, max_tokens=2, **idle, **nulls))
    plain = site.client.chat("llama", [{"role": "system", "content": "Hm."}, *HELLO], max_new_tokens=2)
    assert generated == plain.generated


def test_a_plain_completion_has_openais_defaults(site):
    answer = site.openai.completions.create(model="hnd-tiny", prompt=["ROMEO"], seed=5)
    expected = site.client.generate("hnd-tiny", "ROMEO", temperature=1, max_new_tokens=16, seed=5).generated
    assert (answer.object, answer.choices[0].text) == ("text_completion", expected.text)
    assert attested(site, answer) == expected
    chunks = site.openai.completions.create(model="hnd-tiny", prompt="ROMEO", seed=5, stream=True)
    assert "".join(chunk.choices[0].text for chunk in chunks) == expected.text


def test_a_stream_has_the_same_text_and_its_usage_last_if_asked(site):
    whole = chat(site, max_tokens=40, **SAMPLED)
    *chunks, last = chat(site, max_tokens=40, stream=True, stream_options={"include_usage": True}, **SAMPLED)
    pieces = [chunk.choices[0].delta.content for chunk in chunks[1:-1]]
    assert (chunks[0].choices[0].delta.role, len(pieces)) == ("assistant", 2)
    assert "".join(pieces) == whole.choices[0].message.content == attested(site, last).text
    assert [chunk.choices[0].finish_reason for chunk in chunks] == [None, None, None, "length"]
    assert chunks[-1].verification["model_id"] == whole.verification["model_id"]
    assert (last.choices, last.usage, {chunk.usage for chunk in chunks}) == ([], whole.usage, {None})
    *events, done = site.fetch(
        CHAT, {"model": "llama", "messages": HELLO, "max_tokens": 1, "stream": True}
    ).events
    assert done == "[DONE]"
    assert all(event["choices"] and "usage" not in event for event in events)


def test_a_stream_holds_back_the_start_of_a_stop_string_and_half_a_character(site):
    """Each seed was chosen for the two tokens at the edge of the stream's first segment."""

    def streamed(seed, **options):
        asked = {"model": "llama", "prompt": "a", "max_tokens": 20, "temperature": 2, "seed": seed}
        chunks = list(site.openai.completions.create(stream=True, **asked, **options))
        return [chunk.choices[0].text for chunk in chunks], attested(site, chunks[-1])

    pieces, generated = streamed(HALF_SEED)
    assert len(split := bytes(generated.tokens[15:17]).decode()) == 1
    assert ("".join(pieces), pieces[1][0]) == (generated.text, split)
    tokens = streamed(STOP_SEED)[1].tokens
    pieces, generated = streamed(STOP_SEED, stop=bytes(tokens[15:17]).decode())
    assert (generated.tokens, generated.finish_reason) == (tokens[:17], "stop")
    assert (
        "".join(pieces) == generated.text == bytes(t for t in tokens[:15] if t < 256).decode(errors="replace")
    )


def test_the_checkpoints_template_defaults_and_end_tokens(site):
    endings = set()
    for seed in range(3):
        answer = chat(site, [{"role": "user", "content": "<é>"}], "styled", seed=seed, max_tokens=200)
        generated = attested(site, answer)
        assert generated.prompt_tokens == [END_OF_TEXT, *f'{date.today().year}"<é>"'.encode()]
        assert (answer.choices[0].finish_reason, generated.temperature) == ("stop", 1.75)
        assert not set(generated.tokens[:-1]) & set(ENDS)
        endings.add(generated.tokens[-1])
    assert len(endings) > 1


def test_padding_rows_are_never_sampled(site):
    # With these penalties a token does not come twice while an unseen one has any chance.
    options = {"temperature": 2, "presence_penalty": 2, "frequency_penalty": 2, "seed": 0, "max_tokens": 250}
    tokens = attested(site, site.openai.completions.create(model="llama", prompt="a", **options)).tokens
    assert len(set(tokens)) > 150
    assert max(tokens) <= END_OF_TURN


def test_a_template_cannot_run_code(site, shared_lab):
    with pytest.raises(openai.BadRequestError, match="SecurityError"):
        chat(site, [{"role": "user", "content": "run"}])
    assert not (shared_lab.folder / "ran").exists()


def test_reused_tokens_are_cached_ones(site):
    system = {"role": "system", "content": "Answer like a pirate. " * 3}
    first, second = (chat(site, [system, {"role": "user", "content": text}], max_tokens=1) for text in "ab")
    assert first.usage.prompt_tokens_details.cached_tokens == 0
    assert (
        len(system["content"]) < second.usage.prompt_tokens_details.cached_tokens < second.usage.prompt_tokens
    )


def test_a_cheating_prover_is_named_and_not_asked_again(site):
    before = jobs(site)
    with other_weights(site.acme, "theirs"), pytest.raises(openai.BadRequestError) as raised:
        chat(site, model="theirs", max_tokens=8)
    error = raised.value.body
    assert (error["code"], error["block"], error["parties"]) == ("rejected", "1", ["prover acme"])
    assert error["type"] == "verification_error"
    assert "block 1" in error["message"]
    assert "prover acme" in error["message"]
    assert site.client.status(error["job"]).detail not in raised.value.response.text
    assert (jobs(site), raised.value.response.headers["x-should-retry"]) == (before + 1, "false")
    assert site.fetch(f"/v1/receipts/{error['job']}").status == 404
    assert site.metric('jobs_total{outcome="rejected"}') >= 1


def test_a_prover_that_turns_cheat_ends_the_stream_in_an_error(site):
    asked = {"model": "theirs", "prompt": "a", "max_tokens": 480, **SAMPLED}
    honest = site.openai.completions.create(**asked).choices[0].text
    connection = site.send(TEXT, asked | {"stream": True})
    response = connection.getresponse()
    first = next(line for line in response if line.startswith(b"data:"))
    with other_weights(site.acme, "theirs"):
        *chunks, last = (json.loads(line[5:]) for line in [first, *response] if line.startswith(b"data:"))
    connection.close()
    text = "".join(chunk["choices"][0]["text"] for chunk in chunks)
    assert (last["error"]["code"], last["error"]["block"]) == ("rejected", "1")
    assert {chunk["choices"][0]["finish_reason"] for chunk in chunks} == {None}
    assert text
    assert honest.startswith(text)


def test_a_provers_own_words_stay_out_of_an_error(site):
    models = Home(site.acme).models
    site.prover.stop()
    file = next(models.folder(models.find("theirs").id).glob("1.*.npy"))
    file.write_bytes(b"")
    site.prover = site.lab.worker(site.acme, "prover")
    failed = site.fetch(CHAT, {"model": "theirs", "messages": HELLO, "max_tokens": 1})
    assert (failed.status, failed.json["error"]["code"]) == (503, "failed")
    assert "prover acme" in failed.json["error"]["message"]
    assert file.name in site.client.status(failed.json["error"]["job"]).detail
    assert file.name not in failed.body.decode()


def test_32_requests_at_once_end_in_the_right_text_or_a_429(site):
    asked = [
        {"model": "llama", "prompt": "abcd"[n % 4], "max_tokens": 3, "temperature": 0} for n in range(32)
    ]
    right = {text: site.client.generate("llama", text, max_new_tokens=3).generated.text for text in "abcd"}
    with ThreadPoolExecutor(32) as threads:
        replies = threads.map(lambda body: site.fetch(TEXT, body), asked)
        wait_for(lambda: site.metric("open_requests") > 1, "requests to be open")
        assert site.fetch("/health").json == {"status": "ok"}
        answered = [(body, reply) for body, reply in zip(asked, replies, strict=True) if reply.status != 429]
    assert len(answered) >= 24
    assert all(reply.json["choices"][0]["text"] == right[body["prompt"]] for body, reply in answered)


def test_schemathesis_finds_no_fault(site, shared_lab):
    # A schema cannot say which models exist, or what fits in their context.
    checks = ["--checks", "all", "--exclude-checks", "positive_data_acceptance"]
    effort = ["--phases", "coverage,fuzzing", "--max-examples", 10, "--generation-deterministic"]
    (shared_lab.folder / "schemathesis.toml").write_text(
        '[parameters]\n"body.model" = "styled"\nname = "styled"\n'
    )
    words = ["run", f"{site.url}/openapi.json", *checks, *effort, "--suppress-health-check", "all"]
    outcome = shared_lab.spawn(sys.executable, "-m", "schemathesis.cli", *words).finish()
    assert outcome.code == 0, outcome.out + outcome.err


def test_stopping_ends_open_requests_and_a_receipt_outlives_the_server(site, shared_lab):
    """The last, since it stops the server."""
    secret = [{"role": "user", "content": "swordfish"}]
    answer = chat(site, secret, max_tokens=1)
    site.fetch(f"{CHAT}?swordfish", {"model": "swordfish", "messages": [{"role": "swordfish"}]})
    receipt = site.fetch(f"/v1/receipts/{answer.id}").body
    site.prover.stop()
    stream = chat(site, secret, "theirs", stream=True)
    job = next(stream).id.removeprefix("chatcmpl-")
    outcome = site.process.stop(signal.SIGINT)
    with pytest.raises(openai.APIError, match="stopping"):
        next(stream)
    assert (outcome.code, site.client.status(job).status) == (0, "cancelled")
    logs = outcome.out + outcome.err + (site.home / "run" / "cluster.log").read_text()
    assert "swordfish" not in logs
    assert "Traceback" not in logs
    again = serve(shared_lab, site.home, "llama")
    assert again.fetch(f"/v1/receipts/{answer.id}").body == receipt
    assert again.process.stop().code == 0
    assert not shared_lab.running()
