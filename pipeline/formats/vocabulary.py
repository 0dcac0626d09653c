"""A checkpoint's tokenizer, as the one file that a registration binds."""

import json
from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_TOKENIZER_BYTES, require
from gkr_hnd.workers.home.text import read_json, read_text
from gkr_hnd.workers.language.tokenizer import Tokenizer

from .tensorfile import peek


def read_tokenizer(folder: Path, end_of_text: int | None) -> bytes | None:
    """Written out afresh, so that a byte-order mark or line ends do not change the model id."""
    if (path := folder / "tokenizer.json").exists():
        peek(path)
        values = read_json(path, MAX_TOKENIZER_BYTES)
    elif (folder / "vocab.json").exists() and (folder / "merges.txt").exists():
        values = _byte_level(folder, end_of_text)
    else:
        return None
    if not isinstance(values, dict):
        raise BadInput(f"{path} must hold a JSON object")
    # A prompt is refused when it is too long, and never cut or padded in silence.
    data = json.dumps(values | {"truncation": None, "padding": None}, separators=(",", ":")).encode()
    require("the size in bytes of the tokenizer, written in ASCII,", len(data), MAX_TOKENIZER_BYTES)
    Tokenizer(data)
    return data


def _byte_level(folder: Path, end_of_text: int | None) -> dict[str, Any]:
    """GPT-2's tokenizer, from the two files that came before tokenizer.json."""
    vocabulary = read_json(folder / "vocab.json", MAX_TOKENIZER_BYTES)
    if not isinstance(vocabulary, dict):
        raise BadInput(f"{folder / 'vocab.json'} must hold a JSON object")
    lines = read_text(folder / "merges.txt", MAX_TOKENIZER_BYTES).replace("\r\n", "\n").split("\n")
    merges = [line for line in lines if line and not line.startswith("#version")]
    flags = dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized"), False) | {"special": True}
    byte_level = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True}
    return {
        "version": "1.0",
        "added_tokens": [
            {"id": i, "content": text, **flags} for text, i in vocabulary.items() if i == end_of_text
        ],
        "pre_tokenizer": byte_level,
        "decoder": byte_level,
        "model": {"type": "BPE", "vocab": vocabulary, "merges": merges},
    }
