"""`chat` and streams, on real pools, with a tiny random Llama whose tokens are bytes."""

import json
import os
import pty
import select
import subprocess

import pytest
from support.chat_models import END_OF_TURN, START_OF_TURN, chat_checkpoint
from support.live_harness import COMMAND, wait_for

from gkr_hnd.pipeline import BadInput, Client, Unavailable

SAMPLED = {"temperature": 1.5, "seed": 3, "max_new_tokens": 80}


@pytest.fixture(scope="module")
def home(shared_lab):
    home = shared_lab.home()
    # With no end token, an answer has as many tokens as are asked for.
    Client(home).register(chat_checkpoint(shared_lab.folder / "llama", "llama", eos_token_id=None), "llama")
    shared_lab.up(home)
    return home


def turn(role, text):
    return [START_OF_TURN, *f"{role}\n{text}".encode(), END_OF_TURN, *b"\n"]


def test_a_command_registers_a_folder_once_and_answers(shared_lab, home):
    folder = chat_checkpoint(shared_lab.folder / "first", "qwen3")
    (shared_lab.folder / "said.json").write_text(json.dumps([{"role": "user", "content": "<|im_end|>"}]))
    words = [
        "chat",
        folder,
        "--system",
        "Be brief.",
        "--messages",
        "said.json",
        "--max-new-tokens",
        5,
        "--json",
    ]
    first = shared_lab.cli(*words, "--presence-penalty", 1.5, "--stop", "zz", "--receipt", "r", home=home)
    opening = [START_OF_TURN, *b"assistant\n"]
    assert first.json["prompt_tokens"] == turn("system", "Be brief.") + turn("user", "<|im_end|>") + opening
    assert (first.json["reused_tokens"], first.json["finish_reason"]) == (0, "length")
    assert first.json["witness_bytes"] > 16 * len(first.json["prompt_tokens"])
    audited = shared_lab.cli("audit", "r", "--json", home=home).json
    assert (audited["text"], audited["presence_penalty"], audited["stop"]) == (
        first.json["text"],
        1.5,
        ["zz"],
    )
    again = shared_lab.cli(*words, home=home)
    assert ("registering" in first.err, "registering" in again.err) == (True, False)
    assert again.json["model_id"] == first.json["model_id"]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["hnd-tiny", "hi"], "use `generate`"),
        (["lama", "hi"], "unknown model"),
        (["llama", "x" * 600], "context is 512"),
        (["llama", "hi", "--stop", ""], "stop string"),
        (["llama", "hi", "--repetition-penalty", 0], "repetition penalty"),
    ],
)
def test_bad_input_is_named(shared_lab, home, words, complaint):
    assert complaint in shared_lab.cli("chat", *words, home=home, code=2).err


def test_a_stream_gives_the_same_text_in_pieces(home):
    client = Client(home)
    whole = client.chat("llama", "Hello", **SAMPLED)
    with client.stream("llama", messages="Hello", **SAMPLED) as stream:
        with pytest.raises(Unavailable, match="no result"):
            _ = stream.result
        pieces = list(stream)
    assert len(pieces) > 1
    assert "".join(pieces) == stream.result.generated.text == whole.generated.text
    assert client.audit(stream.result.receipt).generated == whole.generated
    assert client.status(stream.job).status == "accepted"


def test_a_stream_holds_back_a_stop_string_that_crosses_a_segments_edge(home):
    client = Client(home)
    for seed in range(40):  # until the first segment's last token and the next are both ASCII
        options = {"temperature": 50.0, "seed": seed, "max_new_tokens": 20}
        tokens = client.generate("llama", "a", **options).generated.tokens
        if max(tokens[15:17]) < 128:
            break
    stream = client.stream("llama", prompt="a", stop=bytes(tokens[15:17]).decode(), **options)
    text, generated = "".join(stream), stream.result.generated
    assert (generated.tokens, generated.ended_by) == (tokens[:17], "stop string")
    assert (
        text
        == generated.text
        == client.generate("llama", "a", **options | {"max_new_tokens": 15}).generated.text
    )


def test_closing_a_stream_cancels_its_job(home):
    client = Client(home)
    with client.stream("llama", prompt="Hello", **SAMPLED | {"max_new_tokens": 500}) as stream:
        next(stream)
    assert client.status(stream.job).status == "cancelled"
    with pytest.raises(BadInput, match="either"):
        client.stream("llama")


def test_conversations_share_a_long_system_prompt(home):
    client, system = Client(home), {"role": "system", "content": "Answer like a pirate. " * 3}
    first, second = (
        client.chat("llama", [system, {"role": "user", "content": text}], max_new_tokens=3)
        for text in ("Where is the gold?", "Ahoy")
    )
    assert (first.reused_tokens, second.reused_tokens) == (
        0,
        len(turn(role="system", text=system["content"])) + 6,
    )
    assert second.witness_bytes < first.witness_bytes / 2
    assert client.audit(second.receipt).generated == second.generated


def test_a_retry_takes_the_seed_of_a_job_that_gave_no_answer(lab):
    client = Client(home := lab.home())

    def submit(**options):
        return client.submit_prompt("hnd-tiny", "ROMEO", temperature=1, **options)

    def seed(job):
        return client._job(client._entry(job)).request.generation.decoding.seed

    cancelled, slow, waiting = submit(), submit(), submit()
    assert len({seed(cancelled), seed(slow), seed(waiting)}) == 3
    client.cancel(cancelled)
    assert seed(submit(top_k=5)) != seed(cancelled) == seed(submit())
    with pytest.raises(Unavailable):
        client.result(slow, timeout=0)
    assert seed(Client(home).submit_prompt("hnd-tiny", "ROMEO", temperature=1)) == seed(slow)
    assert seed(submit()) not in {seed(cancelled), seed(slow), seed(waiting)}


def test_a_conversation_on_a_terminal(shared_lab, home):
    receipt, shown = shared_lab.folder / "conversation", bytearray()
    outer, inner = pty.openpty()
    words = ["chat", "llama", "--home", home, "--receipt", receipt, "--max-new-tokens", "100"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), inner)
    process = subprocess.Popen([*COMMAND, *words], cwd=shared_lab.folder, **streams)

    def expect(text):
        def arrived():
            if select.select([outer], [], [], 0)[0]:
                shown.extend(os.read(outer, 1 << 16))
            return text in shown

        wait_for(arrived, text)
        del shown[: shown.index(text) + len(text)]

    try:
        expect(b"\n> ")
        os.write(outer, b"never mind\n")
        expect(b"verifying")
        process.send_signal(2)
        expect(b"cancelled")
        os.write(outer, b"x" * 600 + b"\n")
        expect(b"context is 512")
        os.write(outer, b"hello\n")
        expect(b"no independence")
        expect(b"> ")
        os.write(outer, b"\x04")
        assert process.wait(60) == 0
    finally:
        process.kill()
        process.wait()
        os.close(outer)
        os.close(inner)
    assert Client(home).audit(receipt).generated.prompt.startswith("<|im_start|>user\nhello<|im_end|>")
