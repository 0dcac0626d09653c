"""From a user's text to token ids, and from token ids to a terminal."""

import io
import json
import sys
import unicodedata
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from support.generating import END_OF_TEXT, byte_tokenizer, gpt2_checkpoint, gpt2_parties, order_text
from support.parties import Parties
from support.text_styles import turns, write

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.pipeline.cli.common import Report
from gkr_hnd.pipeline.client.language import conversation_tokens, generated, is_own_encoding, prompt_tokens
from gkr_hnd.pipeline.formats import terminal
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.pipeline.formats.prompts import read_prompt
from gkr_hnd.protocol.wire.limits import MAX_PROMPT_BYTES
from gkr_hnd.workers.language.tokenizer import Tokenizer

FOREIGN = "Grüße, 世界 🙂\r\n"
HOSTILE = "\x1b]0;title\x07\x1b[2J\x9b31m\r\x08\x00\x7f\u202e"


class Shelf:
    """As much of a home as text needs: a model's tokenizer."""

    def __init__(self, folder):
        source = open_checkpoint(folder)
        self.parties = Parties(source, commitment="pedersen")
        self.model = self.parties.model
        self.models = SimpleNamespace(tokenizer=lambda model: source.tokenizer)

    def tokens(self, prompt):
        return prompt_tokens(self, self.model, prompt)


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    return Shelf(gpt2_checkpoint(tmp_path_factory.mktemp("gpt2")))


@pytest.mark.parametrize("prompt", ["a", " ", "\n", "  two  spaces ", FOREIGN, HOSTILE, "--seed"], ids=ascii)
def test_a_prompt_is_taken_as_it_is(shelf, prompt):
    assert shelf.tokens(prompt) == list(prompt.encode())


def test_an_empty_prompt_and_a_spelled_end_of_text(shelf):
    assert shelf.tokens("") == [END_OF_TEXT]
    assert shelf.tokens("a<|endoftext|>b") == [97, END_OF_TEXT, 98]


def test_an_empty_prompt_starts_from_beginning_of_text(tmp_path):
    assert Shelf(gpt2_checkpoint(tmp_path, bos_token_id=7)).tokens("") == [7]


def test_prompts_that_are_refused(shelf, tmp_path):
    with pytest.raises(BadInput, match="not valid text at character 3"):
        shelf.tokens("caf\udce9")  # Latin-1, as Python reads it from a command line
    with pytest.raises(BadInput, match="characters in the prompt is 1,048,577"):
        shelf.tokens("a" * (MAX_PROMPT_BYTES + 1))
    with pytest.raises(BadInput, match="no end-of-text token to start from"):
        Shelf(gpt2_checkpoint(tmp_path, eos_token_id=None)).tokens("")


def test_models_that_cannot_read_a_prompt(shelf):
    with pytest.raises(BadInput, match=r"backbone.*use `run`"):
        prompt_tokens(shelf, Parties.random().model, "a")
    with pytest.raises(BadInput, match="without a tokenizer"):
        prompt_tokens(shelf, gpt2_parties().model, "a")


def test_a_tokenizer_that_would_cut_or_pad_the_prompt_does_not(tmp_path):
    cut = {"max_length": 2, "stride": 0, "strategy": "LongestFirst", "direction": "Right"}
    pad = {"strategy": {"Fixed": 9}, "direction": "Left", "pad_id": 0, "pad_type_id": 0, "pad_token": "a"}
    values = byte_tokenizer() | {"truncation": cut, "padding": pad}
    (gpt2_checkpoint(tmp_path) / "tokenizer.json").write_text(json.dumps(values))
    assert Shelf(tmp_path).tokens("abcd") == list(b"abcd")


def test_the_two_older_tokenizer_files(tmp_path):
    (gpt2_checkpoint(tmp_path) / "tokenizer.json").unlink()
    vocabulary = {"a": 0, "b": 1, "Ġ": 2, "#": 3, "ab": 4, "Ġab": 5, "##": 6, "<|endoftext|>": END_OF_TEXT}
    (tmp_path / "vocab.json").write_text(json.dumps(vocabulary))
    (tmp_path / "merges.txt").write_bytes("#version: 0.2\r\na b\r\nĠ ab\r\n# #\r\n".encode())
    assert Shelf(tmp_path).tokens("ab ab##<|endoftext|>") == [4, 5, 6, END_OF_TEXT]


@pytest.mark.parametrize("data", [b"{}", b"\xff", b""])
def test_a_damaged_tokenizer(data):
    with pytest.raises(BadInput, match=r"tokenizer\.json cannot be read"):
        Tokenizer(data)


@pytest.mark.parametrize(
    ("tokens", "text"),
    [
        (list(FOREIGN.encode()), FOREIGN),
        ([97, END_OF_TEXT], "a"),
        ([END_OF_TEXT], ""),
        ([97, 0xE4, 0xB8], "a\ufffd"),
    ],
)
def test_the_text_of_new_tokens(shelf, tokens, text):
    found = generated(shelf, order_text(shelf.parties, [104, 105], 32).job, tokens)
    assert (found.prompt, found.tokens, found.text) == ("hi", tokens, text)


@pytest.mark.parametrize("with_pieces", [True, False], ids=["format 2", "format 1"])
def test_an_answer_keeps_its_first_space(tmp_path, with_pieces):
    space = {"type": "Metaspace", "replacement": "▁", "prepend_scheme": "always", "split": True}
    words = {"type": "Unigram", "unk_id": 0, "vocab": [["<unk>", 0.0], ["▁red", -1.0], ["▁fox", -1.0]]}
    values = {"pre_tokenizer": space, "decoder": space, "model": words}
    shelf = Shelf(write(gpt2_checkpoint(tmp_path), {"tokenizer.json": values}))
    job = order_text(shelf.parties if with_pieces else gpt2_parties(), shelf.tokens("red"), 32).job
    assert generated(shelf, job, [2, 2, END_OF_TEXT]).text == " fox fox"


def test_whether_ids_are_the_tokenizers_own(shelf):
    tokenizer = Tokenizer(shelf.models.tokenizer(shelf.model))
    assert is_own_encoding(tokenizer, [97, END_OF_TEXT])
    assert not is_own_encoding(tokenizer, list(b"a<|endoftext|>"))
    assert not is_own_encoding(tokenizer, [97, 0xE4])


def test_a_conversation_and_the_models_that_cannot_hold_one(tmp_path):
    def tokens(files):
        shelf = Shelf(write(gpt2_checkpoint(tmp_path), files))
        return conversation_tokens(shelf, shelf.model, turns("hi"))

    with pytest.raises(BadInput, match="without a chat template; use `generate`"):
        tokens({})
    with pytest.raises(BadInput, match="makes no text"):
        tokens({"chat_template.jinja": "{{ absent }}"})
    assert tokens({"chat_template.jinja": "{{ messages[0].content }}<|endoftext|>"}) == [
        104,
        105,
        END_OF_TEXT,
    ]
    with pytest.raises(BadInput, match="sets 'num_beams', which `chat` cannot honour"):
        tokens({"generation_config.json": {"num_beams": 2}})


def piped(data, terminal=False):
    return patch.object(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(data), isatty=lambda: terminal))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_prompt_from_a_file_or_standard_input_keeps_its_line_ends(tmp_path, encoding):
    (path := tmp_path / "prompt").write_bytes(data := FOREIGN.encode(encoding))
    assert read_prompt(None, path) == FOREIGN
    for given in [(None, None), ("-", None), (None, Path("-"))]:
        with piped(data):
            assert read_prompt(*given) == FOREIGN


def test_a_prompt_that_is_missing_doubled_too_large_or_not_text(tmp_path):
    with piped(b"", terminal=True), pytest.raises(BadInput, match="give a prompt"):
        read_prompt(None, None)
    with pytest.raises(BadInput, match="not both"):
        read_prompt("a", tmp_path)
    with piped(b"a" * (MAX_PROMPT_BYTES + 1)), pytest.raises(BadInput, match="more than 1,048,576 bytes"):
        read_prompt(None, None)
    with piped(b"un caf\xe9 noir"), pytest.raises(BadInput, match=r"standard input .* offset 6"):
        read_prompt(None, None)


def test_no_character_can_control_the_terminal():
    shown = terminal.printable("".join(map(chr, range(0x10000))))
    assert {c for c in shown if unicodedata.category(c) in ("Cc", "Cs")} == {"\n", "\t"}
    assert not {unicodedata.bidirectional(c) for c in shown} & {
        "LRO",
        "RLO",
        "LRE",
        "RLE",
        "LRI",
        "RLI",
        "FSI",
    }


def test_control_codes_are_shown_as_escapes_and_survive_in_json(capsys):
    Report(as_json=False).done(f"é{HOSTILE}\t\n", text=HOSTILE)
    assert capsys.readouterr().out == "é" + r"\x1b]0;title\x07\x1b[2J\x9b31m\r\x08\x00\x7f\u202e" + "\t\n\n"
    Report(as_json=True).done("", text=HOSTILE)
    line = capsys.readouterr().out.removesuffix("\n")
    assert (line.isascii(), line.isprintable(), json.loads(line)) == (True, True, {"text": HOSTILE})


def test_a_terminal_that_knows_only_ascii():
    with patch.object(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii")):
        terminal.say("é世")
        assert written.getvalue() == b"\\xe9\\u4e16\n"
