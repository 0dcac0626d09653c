"""A prompt file, or standard input, gives the tokens of its text, however it was saved."""

import json
from importlib.metadata import version

import pytest
from support.homes import TILE, hnd_checkpoint, small_home
from support.parties import HND_TINY, small_hnd
from typer.testing import CliRunner

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cli.common import app
from gkr_hnd.protocol.wire.messages import Request
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.language.tokenizer import Tokenizer

TEXT = "  Café 😀,\r\nсказал он.\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prompts")
    checkpoint = hnd_checkpoint(folder / "m", small_hnd(blocks=1, vocabulary=256, context=64))
    Client(small_home(folder / "home").path).register(checkpoint, "m", tile=TILE)
    return folder


@pytest.fixture
def generate(folder, monkeypatch):
    """The prompt that `generate` puts in its request, or its error. No cluster is started."""

    def unserved(*arguments, **options):
        raise Unavailable("no worker")

    def run(*words, given=None):
        words = ["generate", "m", *map(str, words), "--json", "--home", str(folder / "home")]
        outcome = CliRunner().invoke(app, words, input=given)
        report = json.loads(outcome.stdout.splitlines()[-1])
        if outcome.exit_code == 2:
            return report["error"]
        request = Request.decode(Signed.decode(Ledger(folder / "home").get(report["job"]).request).body)
        return Tokenizer((folder / "m" / "tokenizer.json").read_bytes()).decode(request.generation.prompt)

    monkeypatch.setattr(Client, "result", unserved)
    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_a_prompt_keeps_its_spaces_and_line_ends_and_loses_its_mark(generate, tmp_path, encoding, mark):
    (path := tmp_path / "mon récit.TXT").write_bytes(data := (mark + TEXT).encode(encoding))
    assert generate("--prompt-file", path) == generate(given=data) == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("café".encode("cp1252"), "prompt.txt is not valid UTF-8 at byte offset 3"),
        (b"%PDF-1.7\n\0\0\x01", "prompt.txt is not text"),
        (b"\xef\xbb\xbf", "the prompt is empty"),
        (b"a" * 65, "the prompt has 65 tokens, and the model's context is 64"),
    ],
)
def test_a_bad_prompt_file_gets_its_cause(generate, tmp_path, data, cause):
    (tmp_path / "prompt.txt").write_bytes(data)
    assert cause in generate("--prompt-file", tmp_path / "prompt.txt")


def test_a_missing_prompt_file_and_two_prompts(generate, tmp_path):
    assert "absent: No such file" in generate("--prompt-file", tmp_path / "absent")
    assert "not both" in generate("text", "--prompt-file", tmp_path / "absent")


BPE = {"type": "BPE", "vocab": {"a": 0, "b": 1, "ab": 2}, "merges": ["a b"]}


@pytest.mark.parametrize(
    "change",
    [
        {"model": BPE | {"continuing_subword_prefix": "#####"}},
        {"model": BPE | {"unk_token": "absent"}},
        pytest.param(
            {"decoder": {"type": "Strip", "content": "a", "start": 5, "stop": 5}},
            marks=pytest.mark.skipif(not version("tokenizers").startswith("0."), reason="1.0 does not panic"),
        ),
    ],
    ids=["reading", "encoding", "decoding"],
)
def test_a_tokenizer_on_which_the_library_fails_or_panics(change):
    data = json.dumps(json.loads((HND_TINY / "tokenizer.json").read_bytes()) | change).encode()
    with pytest.raises(BadInput, match=r"tokenizer\.json cannot"):
        Tokenizer(data).decode(Tokenizer(data).encode("a?"))
