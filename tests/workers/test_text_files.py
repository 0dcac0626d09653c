import os
import subprocess
import sys
from pathlib import Path

import pytest

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.home.text import read_bytes, read_json, read_text
from gkr_hnd.workers.home.unicode import decode_text

TEXTS = ["", "a", "To be,\r\nor not\n", "café 😀", "Привет", "Привет, мир", "مرحبا", "你好，世界 一个\n"]
HARD = [
    "世界",
    "こんにちは",
    "안녕하세요",
    "一个",
    "नमस्ते",
    "भारत",
    "สวัสดี",
    "ਪੰਜਾਬੀ",
    "男がいました",
    "옛날 옛적",
    "有一个",
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_text_is_read_with_or_without_a_mark(encoding, mark):
    for text in TEXTS:
        assert decode_text((mark + text).encode(encoding), "the prompt") == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", HARD)
def test_unmarked_utf16_is_read_or_refused_but_never_misread(encoding, text):
    assert decode_text(("\ufeff" + text).encode(encoding), "the prompt") == text
    try:
        outcome = decode_text(text.encode(encoding), "the prompt")
    except BadInput as error:
        outcome = str(error)
    assert outcome == text or "save it as UTF-8" in outcome


def test_lists_and_marked_text_are_not_taken_for_utf16():
    assert decode_text(b"1\n2\n3\n", "x") == "1\n2\n3\n"
    assert decode_text(b"\xef\xbb\xbfa\0b\0", "x") == "a\0b\0"
    assert decode_text("abc".encode("utf-32"), "x") == "abc"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("café".encode("cp1252"), "not valid UTF-8 at byte offset 3"),
        ("Привет".encode("cp1251"), "not valid UTF-8 at byte offset 0"),
        (b"\xef\xbb\xbfab\xff", "not valid UTF-8 at byte offset 5"),
        (b"\xff\xfea\0b", "not valid UTF-16-LE at byte offset 4"),
        (b"hello\0", "unclear, at byte offset 5"),
        ("abc".encode("utf-32-le"), "unclear, at byte offset 1"),
    ],
)
def test_other_bytes_get_the_offset_and_the_remedy(data, cause):
    with pytest.raises(BadInput, match=f"the prompt .*{cause}.*save it as UTF-8"):
        decode_text(data, "the prompt")


def test_the_limit_is_exact_and_allocates_nothing(tmp_path):
    (path := tmp_path / "x").write_bytes(b"a\r\nb")
    assert read_text(path, 4) == read_text(path, 1 << 60) == "a\r\nb"
    with pytest.raises(BadInput, match="has 4 bytes, and the limit is 3"):
        read_bytes(path, 3)


def through_a_pipe(data, limit):
    source, sink = os.pipe()
    os.write(sink, data)
    os.close(sink)
    try:
        return read_bytes(Path(f"/dev/fd/{source}"), limit)
    finally:
        os.close(source)


def test_a_pipe_is_read_up_to_the_limit():
    assert through_a_pipe(b"abcd", 4) == b"abcd"
    with pytest.raises(BadInput, match="longer than the limit of 3 bytes"):
        through_a_pipe(b"abcd", 3)


@pytest.mark.parametrize(("name", "cause"), [("no", "No such file"), ("", "Is a directory"), ("a\0", "NUL")])
def test_an_unreadable_path_is_named(tmp_path, name, cause):
    with pytest.raises(BadInput, match=f"cannot read .*{cause}"):
        read_bytes(tmp_path / name, 1 << 20)


def test_json_within_the_limits(tmp_path):
    (path := tmp_path / "x.json").write_text(f'{{"é":\r\n[{10**30}, 0.5]}}', "utf-16")
    assert read_json(path, 1000) == {"é": [10**30, 0.5]}
    path.write_text('["\\"' + "[" * 99 + '"]')
    assert read_json(path, 1000) == ['"' + "[" * 99]
    path.write_text("[" * 64 + "]" * 64)
    assert str(read_json(path, 1000)) == path.read_text()


BAD_JSON = {
    "deep": ("[" * 65 + "]" * 65, "nested more than 64 deep"),
    "deep behind a string": ('["]\\\\",' * 65, "nested more than 64 deep"),
    "deeper than the stack": ('{"a":' * 100_000, "nested more than 64 deep"),
    "duplicate": ('{"a": {"b": 1, "b": 2}}', "key 'b' twice"),
    "huge integer": ("9" * 5000, "integer of more than 100 digits"),
    "cut short": ('{\n"a": ', "not valid JSON: Expecting value at line 2"),
    "trailing comma": ("[1, 2,]", r"near '\[1, 2,\]'"),
    "empty": ("\n", "it is empty"),
}


@pytest.mark.parametrize(("text", "cause"), BAD_JSON.values(), ids=BAD_JSON)
def test_bad_json(tmp_path, text, cause):
    (path := tmp_path / "x.json").write_text(text)
    with pytest.raises(BadInput, match=cause):
        read_json(path, 1 << 20)


def test_heavy_libraries_are_not_imported_early():
    code = (
        "import sys, gkr_hnd.workers.home.text; print('numpy' in sys.modules);"
        "import gkr_hnd.pipeline.formats.inputs;"
        "print('safetensors' in sys.modules, 'ml_dtypes' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False"] * 3
