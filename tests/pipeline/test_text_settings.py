"""A checkpoint is all its files: those that say how it reads and writes text."""

import json

import pytest
from support.text_styles import STYLES, Text, bpe, gemma, llama3, mistral, qwen, write

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.language import Defaults

END, NEXT = 263, 264  # the ids below 256 are bytes
GPT2 = {
    "config.json": {"model_type": "gpt2", "eos_token_id": END},
    "vocab.json": qwen()["vocab.json"] | {"<|endoftext|>": END},
    "merges.txt": qwen()["merges.txt"],
}
SETTINGS, GENERATION = "tokenizer_config.json", "generation_config.json"


@pytest.fixture
def read(tmp_path):
    return lambda files, base=GPT2, **options: Text(write(tmp_path, base | files), **options)


@pytest.mark.parametrize(
    ("files", "ids"),
    [
        ({}, [97, 32, 60, 117, 62]),
        ({"added_tokens.json": {"<u>": NEXT}}, [97, 32, NEXT]),
        ({"special_tokens_map.json": {"sep_token": {"content": "<u>", "lstrip": True}}}, [97, NEXT]),
        ({"special_tokens_map.json": {"additional_special_tokens": ["<v>", "<u>"]}}, [97, 32, NEXT + 1]),
        ({SETTINGS: {"added_tokens_decoder": {str(NEXT): {"content": "<u>"}}}}, [97, 32, NEXT]),
        ({SETTINGS: {"extra_special_tokens": {"user_token": "<u>"}}}, [97, 32, NEXT]),
        ({SETTINGS: {"add_prefix_space": True}}, [32, 97, 32, 60, 117, 62]),
        ({SETTINGS: {"add_bos_token": True}}, [END, 97, 32, 60, 117, 62]),
        ({SETTINGS: {"add_eos_token": True, "eos_token": "<u>"}}, [97, 32, NEXT, NEXT]),
    ],
)
def test_what_each_file_does_to_a_prompt(read, files, ids):
    assert read(files).tokenizer.encode("a <u>") == ids


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({"added_tokens.json": {"<u>": 300}}, "added_tokens.json gives the token '<u>' the id 300, .* 264"),
        ({"added_tokens.json": {"<u>": "264"}}, "added_tokens.json: the token '<u>' has '264' for an id"),
        ({"added_tokens.json": []}, "added_tokens.json must hold a JSON object"),
        ({"special_tokens_map.json": {"eos_token": 5}}, "special_tokens_map.json: 5 is no token"),
        ({"vocab.json": {"a": 0.0}}, "vocab.json: the token 'a' has 0.0 for an id"),
        ({"merges.txt": ""}, "merges.txt is empty"),
        ({"merges.txt": "h e\nq z\n"}, "merges.txt, line 2: 'q z'"),
        ({SETTINGS: {"add_bos_token": "yes"}}, "`add_bos_token` = 'yes'"),
        ({SETTINGS: {"split_special_tokens": True}}, "`split_special_tokens`"),
        ({SETTINGS: {"auto_map": {"AutoTokenizer": ["a.B", None]}}}, "`auto_map`.*no code"),
        ({SETTINGS: {"tokenizer_class": "CTRLTokenizer"}}, "`tokenizer_class`.*add tokenizer.json"),
        ({SETTINGS: {"chat_template": [{"name": "rag", "template": "a"}]}}, "none named 'default'"),
        ({GENERATION: {"eos_token_id": ["</s>"]}}, "generation_config.json: `eos_token_id`"),
        ({GENERATION: {"do_sample": True, "top_p": "0.9"}}, "`top_p` = '0.9'"),
        ({"tokenizer.json": {"model": bpe("Ġthersu12", "Ġ", dropout=0.1)}}, "`dropout`"),
        ({"tokenizer.json": {"model": []}}, "tokenizer.json cannot be read"),
    ],
)
def test_what_we_cannot_honour_is_refused_by_name(read, files, complaint):
    with pytest.raises(BadInput, match=complaint):
        read(files)


@pytest.mark.parametrize(
    ("config", "generation", "ends", "first"),
    [
        ([END, 10, 10, 9999], {}, (10, END), 10),
        (END, {"eos_token_id": 10}, (10,), 10),
        (None, {"eos_token_id": [11, 10]}, (10, 11), 10),
        (END, {"eos_token_id": None}, (END,), END),
    ],
)
def test_end_tokens(read, config, generation, ends, first):
    text = read({"config.json": {"eos_token_id": config}, GENERATION: generation}, rows=300)
    assert (text.language.ends, text.end_of_text) == (ends, first)


@pytest.mark.parametrize(
    ("options", "defaults"),
    [
        ({"temperature": 0.6, "top_p": 0.9, "typical_p": 0.5, "num_beams": 1, "min_length": 0}, Defaults()),
        ({"do_sample": True}, Defaults(1.0, 50)),
        ({"do_sample": True, "temperature": 0.6, "top_k": 0, "min_p": 0.1}, Defaults(0.6, 0, 1.0, 0.1)),
        ({"repetition_penalty": 2, "max_new_tokens": 9}, Defaults(repetition_penalty=2.0, max_new_tokens=9)),
        ({"num_beams": 4, "bad_words_ids": [[3]]}, Defaults(unsupported=("bad_words_ids", "num_beams"))),
        ({"forced_bos_token_id": 0}, Defaults(unsupported=("forced_bos_token_id",))),
        (
            {"do_sample": True, "typical_p": 0.5, "top_p": 7},
            Defaults(1.0, 50, unsupported=("top_p", "typical_p")),
        ),
    ],
)
@pytest.mark.parametrize("file", [GENERATION, "config.json"])
def test_decoding_defaults(read, file, options, defaults):
    assert read({file: options}).language.defaults == defaults


def test_only_ids_that_the_tokenizer_and_the_model_have_can_be_chosen(read):
    assert [len(read({}, rows=rows).pieces) for rows in (200, 300)] == [200, NEXT]
    assert read({GENERATION: {"eos_token_id": NEXT}}, rows=300).pieces[END:] == [b"<|endoftext|>", b""]


def reversed_keys(value):
    if isinstance(value, dict):
        return {key: reversed_keys(value[key]) for key in reversed(value)}
    return list(map(reversed_keys, value)) if isinstance(value, list) else value


@pytest.mark.parametrize("style", STYLES)
def test_the_spelling_of_the_files_is_not_bound(tmp_path, style):
    files = STYLES[style]()
    again = {
        name: value.replace("\n", "\r\n") if isinstance(value, str) else reversed_keys(value)
        for name, value in files.items()
    }
    if model := again.get("tokenizer.json", {}).get("model"):
        model |= {"merges": [" ".join(pair) for pair in model["merges"]], "end_of_word_suffix": ""}
    assert Text(write(tmp_path / "a", files)).bound == Text(write(tmp_path / "b", again)).bound


def test_two_files_and_one_bind_the_same(read):
    two = read({}).bound
    assert read({"tokenizer.json": json.loads(two[0])}).bound == two


def words(decoder, *tokens):
    model = {"type": "WordLevel", "unk_token": "?", "vocab": {t: i for i, t in enumerate(["?", *tokens])}}
    return {"tokenizer.json": {"model": model, "decoder": decoder, "pre_tokenizer": {"type": "Whitespace"}}}


@pytest.mark.parametrize(
    ("decoder", "pieces"),
    [
        (None, {"a": b" a"}),
        ({"type": "ByteLevel"}, {"Ġa": b" a", "ä¸": b"\xe4\xb8", "世": "世".encode()}),
        ({"type": "Metaspace", "replacement": "▁"}, {"▁a▁": b" a ", "<0x41>": b"<0x41>"}),
        (mistral()["tokenizer.json"]["decoder"], {"▁a": b" a", "<0xE4>": b"\xe4"}),
        ({"type": "WordPiece", "prefix": "##", "cleanup": True}, {"a": b" a", "##b": b"b", ",": b","}),
        ({"type": "BPEDecoder", "suffix": "</w>"}, {"a": b"a", "b</w>": b"b "}),
    ],
)
def test_the_pieces_of_each_decoder(read, decoder, pieces):
    assert read(words(decoder, *pieces)).pieces[1 : 1 + len(pieces)] == list(pieces.values())


def test_the_pieces_of_added_tokens(read, tmp_path):
    assert read({"added_tokens.json": {"né": NEXT}}).pieces[NEXT] == "né".encode()
    text = Text(write(tmp_path / "gemma", gemma()))
    assert text.join(text.tokenizer.encode("a▁▁b")) == "<bos>a  b"


@pytest.mark.parametrize(
    "steps",
    [
        [{"type": "CTC", "pad_token": "?", "word_delimiter_token": "|", "cleanup": True}],
        [{"type": "Replace", "pattern": {"Regex": "a+"}, "content": "b"}],
        [{"type": "Fuse"}, {"type": "Replace", "pattern": {"String": "ab"}, "content": "b"}],
        [{"type": "Fuse"}, {"type": "Strip", "content": " ", "start": 0, "stop": 1}],
    ],
)
def test_a_decoder_that_gives_no_token_a_text_of_its_own(read, steps):
    with pytest.raises(BadInput, match=f"the decoder .*{steps[-1]['type']}.* is not supported"):
        read(words({"type": "Sequence", "decoders": steps}, "a"))


SPACE = {"type": "Metaspace", "replacement": "▁", "prepend_scheme": "always", "split": True}
LETTERS = {"pre_tokenizer": SPACE, "decoder": SPACE, "model": bpe("▁thersu12?", "▁")}
NO_X1D = {symbol: i for symbol, i in GPT2["vocab.json"].items() if i != 0x1D}
UNMARKED = {"type": "Replace", "pattern": {"String": "\u200b"}, "content": ""}


@pytest.mark.parametrize(
    ("files", "prompt", "lost"),
    [
        ({"vocab.json": NO_X1D}, "the\x1d", r"U\+001D"),
        ({"tokenizer.json": LETTERS}, "the é", r"'é' \(U\+00E9\)"),
        ({"tokenizer.json": LETTERS}, "the\nhe", r"U\+000A"),
        ({"tokenizer.json": LETTERS | {"model": LETTERS["model"] | {"unk_token": "?"}}}, "the? thé", "'é'"),
        ({"tokenizer.json": llama3()["tokenizer.json"] | {"normalizer": UNMARKED}}, "the\u200b", r"U\+200B"),
        (words(None, "the", "fox"), "the\nred fox", "'red'"),
    ],
)
def test_no_character_of_a_prompt_is_dropped(read, files, prompt, lost):
    tokenizer = read(files).tokenizer
    assert tokenizer.decode(tokenizer.encode("the the", surround=False)) == "the the"
    with pytest.raises(BadInput, match=f"no token for .*{lost}"):
        tokenizer.encode(prompt)


def test_a_continuation_keeps_its_first_space(read):
    text = read({"tokenizer.json": LETTERS})
    the = text.tokenizer.encode("the")
    assert text.join(the * 2) == text.tokenizer.decode(the * 2, after=the) == " the the"
