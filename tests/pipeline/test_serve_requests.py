"""What `serve` refuses, and how it waits. The server is in this process and has no pools, so no job ends."""

import json
import os
import signal
import socket
import threading
from contextlib import closing, contextmanager, suppress
from unittest.mock import patch

import openai
import pytest
from support.live_harness import wait_for
from support.live_tools import small_home
from support.serving import CHAT, HELLO, TEXT, Endpoint, add_model
from typer.testing import CliRunner

from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cli.common import app
from gkr_hnd.pipeline.server import body
from gkr_hnd.pipeline.server.access import API_KEY, Access
from gkr_hnd.pipeline.server.server import Server
from gkr_hnd.workers.home import ledger
from gkr_hnd.workers.home.home import Home

ASKED = {"model": "llama", "messages": HELLO}
IMAGE = [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:,"}}]}]


@pytest.fixture(scope="module")
def home(shared_lab):
    home = small_home(shared_lab)
    add_model(shared_lab, home, "llama")
    with Home(home).lock("cluster"):  # as if `up` ran the pools
        yield home


@contextmanager
def serving(home, *names, key=None, limit=2, timeout=600):
    with Server(Client(home), names, Access("127.0.0.1", key), 0, limit, timeout) as server:
        wait_for(lambda: server.ready)
        yield Endpoint(server.url, key)


@pytest.fixture(scope="module")
def site(home):
    with serving(home) as site:
        yield site


def open_jobs(home):
    return ledger.Ledger(home).oldest(ledger.Status.QUEUED)


def refused(response, status, code):
    error = response.json["error"]
    assert (response.status, error["code"]) == (status, code), error
    assert error.keys() >= {"message", "type", "param"}
    return error["message"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tools", [{"type": "function", "function": {"name": "f"}}]),
        ("tool_choice", "required"),
        ("n", 2),
        ("n", True),
        ("logprobs", True),
        ("logprobs", 0),
        ("top_logprobs", 3),
        ("response_format", {"type": "json_object"}),
        ("logit_bias", {"5": 1}),
        ("modalities", ["text", "audio"]),
        ("reasoning_effort", "high"),
        ("guided_regex", "a+"),
        ("temperature", 2.5),
        ("temperature", "1"),
        ("top_p", -0.5),
        ("top_k", -2),
        ("max_tokens", 0),
        ("max_tokens", True),
        ("max_completion_tokens", 1.5),
        ("seed", 2**64),
        ("presence_penalty", 3),
        ("repetition_penalty", 0),
        ("stop", ["a"] * 17),
        ("stop", [1]),
        ("stream_options", []),
        ("model", None),
        ("messages", []),
        ("messages", HELLO * 2049),
        ("messages", [{"role": "tool", "content": "1"}]),
        ("messages", [{"role": "user", "content": "\ud800"}]),
    ],
)
def test_what_cannot_be_honoured_is_named_before_a_stream_starts(site, home, name, value):
    response = site.fetch(CHAT, ASKED | {"stream": True, name: value})
    assert (response.status, response.json["error"]["param"]) == (400, name)
    assert name in response.json["error"]["message"]
    assert not open_jobs(home)


@pytest.mark.parametrize(
    ("name", "value"),
    [("echo", True), ("suffix", "x"), ("best_of", 2), ("prompt", ["a", "b"]), ("prompt", [1])],
)
def test_what_a_plain_completion_cannot_honour(site, name, value):
    with pytest.raises(openai.BadRequestError, match=name):
        site.openai.completions.create(**{"model": "llama", "prompt": "a", name: value})


@pytest.mark.parametrize(
    ("asked", "kind", "words"),
    [
        ({"messages": IMAGE}, openai.BadRequestError, "image_url"),
        ({"max_tokens": 600}, openai.BadRequestError, "context_length_exceeded"),
        ({"messages": HELLO * 50}, openai.BadRequestError, "context_length_exceeded"),
        ({"model": "hnd-tiny"}, openai.BadRequestError, "chat template"),
        ({"model": "small"}, openai.BadRequestError, "cannot write text"),
        ({"model": "gpt-4o"}, openai.NotFoundError, "has hnd-tiny, llama"),
    ],
)
def test_openais_client_raises_the_right_class(site, asked, kind, words):
    with pytest.raises(kind) as raised:
        site.openai.chat.completions.create(**ASKED | asked, stream=True)
    assert words in raised.value.response.text


def test_a_request_registers_no_model(site, home, shared_lab):
    before = Home(home).models.names()
    for name in (str(shared_lab.folder / "checkpoint-llama"), "../checkpoint-llama", "\0", "x" * 5000):
        refused(site.fetch(CHAT, ASKED | {"model": name}), 404, "model_not_found")
    assert Home(home).models.names() == before


def test_models_and_a_server_of_only_some(site, home):
    tiny, llama = site.openai.models.list()
    assert (tiny.id, tiny.chat, llama.id, llama.chat, llama.basis) == (
        "hnd-tiny",
        False,
        "llama",
        True,
        "registered",
    )
    assert site.openai.models.retrieve("llama") == llama
    assert site.openai.models.retrieve(llama.model_id[:12]).max_model_len == 512
    with serving(home, "llama") as narrow:
        assert [model.id for model in narrow.openai.models.list()] == ["llama"]
        for name in ("hnd-tiny", tiny.model_id):
            refused(narrow.fetch(f"/v1/models/{name}"), 404, "model_not_found")
            refused(narrow.fetch(TEXT, {"model": name, "prompt": "a"}), 404, "model_not_found")
        Client(home).cancel(job := Client(home).submit_prompt("hnd-tiny", "a"))
        assert "no completion" in refused(narrow.fetch(f"/v1/receipts/{job}"), 404, "receipt_not_found")
    assert "cancelled" in refused(site.fetch(f"/v1/receipts/cmpl-{job}"), 404, "receipt_not_found")
    assert "no completion" in refused(site.fetch(f"/v1/receipts/{job[:12]}"), 404, "receipt_not_found")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "not JSON"),
        (b"\xff", "UTF-8"),
        (b"[]", "object"),
        (b'{"n": NaN}', "NaN"),
        (b'{"n": 1, "n": 1}', "twice"),
        (b'{"n": %s}' % (b"9" * 5000), "digits"),
        (b'{"metadata": %s}' % (b"[" * 32 + b"]" * 32), "nested"),
        (b"[" * 100_000, "nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_body_that_is_not_plain_json(site, data, words):
    assert words in refused(site.fetch(CHAT, data), 400, "invalid_json")


def test_a_body_that_is_too_large_too_slow_or_of_another_type(site, monkeypatch):
    assert "4,194,304" in refused(site.fetch(CHAT, b" " * (body.MAX_JSON_BYTES + 1)), 413, "too_large")
    refused(site.fetch(CHAT, iter([b" " * 2**20] * 5)), 413, "too_large")
    refused(site.fetch("/v1/audit", b"", content_length=str(2**26 + 1)), 413, "too_large")
    refused(site.fetch(CHAT, ASKED, content_type="text/plain"), 415, "not_json")
    monkeypatch.setattr(body, "MAX_SILENCE", 0.05)
    refused(site.fetch(CHAT, b"{", content_length="2"), 408, "timeout")


def test_unknown_routes_and_bugs_have_openais_shape_and_the_log_has_no_prompt(site, notices):
    refused(site.fetch("/v1/embeddings", {}), 404, "no_route")
    refused(wrong := site.fetch(CHAT), 405, "no_route")
    assert wrong.headers["allow"] == "POST"
    with patch.object(Client, "submit_chat", side_effect=KeyError(HELLO)):
        refused(site.fetch(CHAT, ASKED), 500, "internal_error")
    assert "KeyError" in "".join(notices)
    assert "Hello" not in "".join(notices)
    assert site.metric('requests_total{route="other",status="404"}') == 1


def test_other_sites_cannot_use_it(site):
    for host in ("evil.example", "localhost.evil.example:80", "127.0.0.1.evil.example", "a@127.0.0.1"):
        refused(site.fetch("/v1/models", host=host), 403, "foreign_host")
    for origin in ("https://evil.example", "null", "http://127.0.0.1:1"):
        refused(site.fetch(CHAT, ASKED, origin=origin), 403, "foreign_origin")
    for headers in ({"host": "localhost:1"}, {"host": "[::1]:1"}, {"origin": site.url}):
        response = site.fetch("/v1/models", **headers)
        assert response.status == 200
        assert "access-control-allow-origin" not in response.headers


def test_a_key_guards_all_but_the_page_and_health(home):
    with serving(home, key="sesame") as site:
        for path in ("/v1/models", "/v1/models/llama", "/v1/receipts/x", "/v1/audit", "/metrics", CHAT, TEXT):
            for given in (None, "Bearer sesam", "Bearer sésame", "Basic sesame", "sesame"):
                refused(site.fetch(path, authorization=given), 401, "invalid_api_key")
        for path in ("/", "/static/page.js", "/health", "/openapi.json"):
            assert site.fetch(path, authorization=None).status == 200
        assert site.fetch("/v1/models", host="models.example").status == 200
        with pytest.raises(openai.AuthenticationError):
            site.openai.with_options(api_key="wrong").models.list()


@pytest.mark.parametrize(
    ("words", "key", "complaint"),
    [
        (["--host", "0.0.0.0"], "", API_KEY),
        (["--host", "nowhere"], "", "IP address"),
        ([], "two words", "no spaces"),
        (["lama"], "", "unknown model"),
        (["small"], "", "cannot write text"),
        ([], "", "in use"),
    ],
)
def test_the_command_refuses_to_start(home, words, key, complaint):
    with socket.create_server(("127.0.0.1", 0)) as taken, patch.dict(os.environ, {API_KEY: key}):
        common = ["--home", str(home), "--port", str(taken.getsockname()[1]), "--json"]
        done = CliRunner().invoke(app, ["serve", *words, *common])
    assert done.exit_code == 2
    assert complaint in json.loads(done.stdout.splitlines()[-1])["error"]


def test_a_full_queue_is_a_429_and_hanging_up_cancels(site, home):
    with closing(site.send(CHAT, ASKED)), closing(site.send(CHAT, ASKED | {"stream": True})):
        jobs = wait_for(lambda: len(found := open_jobs(home)) == 2 and found)
        with pytest.raises(openai.RateLimitError) as raised:
            site.openai.with_options(max_retries=0).chat.completions.create(**ASKED)
        assert raised.value.response.headers["retry-after"] == "2"
        assert site.fetch("/health").status == 200
    wait_for(lambda: not site.metric("open_requests"))
    assert {Client(home).status(job.id).status for job in jobs} == {"cancelled"}
    with patch.object(ledger, "MAX_OPEN_JOBS", 0):
        refused(site.fetch(CHAT, ASKED), 429, "queue_full")


def test_hanging_up_before_there_is_a_job_cancels_it_too(site, home):
    before = site.metric(cancelled := 'jobs_total{outcome="cancelled"}')
    with ledger.Ledger(home).transaction():  # holds up the job
        connection = site.send(CHAT, ASKED)
        wait_for(lambda: site.metric("open_requests"))
        connection.close()
        site.fetch("/health")
    wait_for(lambda: site.metric(cancelled) > before)
    assert not open_jobs(home)


def test_a_silent_wait_is_kept_alive_and_a_late_error_is_an_event(home):
    with serving(home, timeout=5) as site, closing(site.send(CHAT, ASKED)) as plain:
        response = site.fetch(CHAT, ASKED | {"stream": True})
        assert plain.getresponse().status == 504
    assert (response.status, response.headers.get_content_type()) == (200, "text/event-stream")
    assert b"\n\n: waiting\n\n" in response.body
    first, last = response.events
    assert (first["choices"][0]["finish_reason"], last["error"]["code"]) == (None, "timeout")
    assert not open_jobs(home)


def test_an_interrupted_wait_does_not_take_the_server_for_stopped(home):
    """Or leaving would close the socket under it, before the last errors reached their clients."""
    with Server(Client(home), (), Access("127.0.0.1", None), 0, 2, 600) as server:
        wait_for(lambda: server.ready)
        interrupt = threading.Timer(0.2, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR1))
        previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
        try:
            with suppress(KeyboardInterrupt):
                interrupt.start()
                server.wait(600)
        finally:
            signal.signal(signal.SIGUSR1, previous)
        server.wait(0)
        assert server._thread.is_alive()
    assert server._thread not in threading.enumerate()
