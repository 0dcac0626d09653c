"""The bytes that each token adds to a text, read from the tokenizer's JSON.

A registration binds them, so no library's decoder decides where a text stops. A piece is what its token
adds in the middle of a text: decoders drop a space at the very start, and an answer never starts there.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_VOCABULARY, require
from gkr_hnd.workers.home.text import quote

Json = dict[str, Any]

# GPT-2's alphabet: a visible byte is its own Latin-1 character, and the others follow from U+0100.
_VISIBLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
_HIDDEN = [byte for byte in range(256) if byte not in _VISIBLE]
BYTE_OF = {chr(byte): byte for byte in _VISIBLE} | {chr(256 + i): byte for i, byte in enumerate(_HIDDEN)}

_FALLBACK = re.compile(rb"<0x([0-9A-Fa-f]{2})>")
_TIDIED = [(f" {end}", end) for end in (".", "?", "!", ",", "n't", "'m", "'s", "'ve", "'re")]


def token_ids(model: Json) -> dict[str, int]:
    """The model's own tokens, without the added ones."""
    vocabulary = model["vocab"]
    return vocabulary if isinstance(vocabulary, dict) else {entry[0]: i for i, entry in enumerate(vocabulary)}


def steps(part: Json | None) -> Iterator[Json]:
    """Of a normaliser, pre-tokenizer or decoder, with sequences flattened."""
    if part and part.get("type") == "Sequence":
        for step in part.get("normalizers") or part.get("pretokenizers") or part.get("decoders") or []:
            yield from steps(step)
    elif part:
        yield part


def read_pieces(tokenizer: Json) -> list[bytes]:
    """From id 0 to the last that has a token. An id between them that has none adds nothing."""
    ids, decoder = token_ids(tokenizer["model"]), tokenizer.get("decoder")
    edits = _edits(decoder)
    byte_level = any(step["type"] == "ByteLevel" for step in steps(decoder))

    def decode(token: str) -> bytes:
        piece = token.encode()
        for edit in edits:
            piece = edit(piece)
        return piece

    pieces = {i: decode(token) for token, i in ids.items()}
    for added in tokenizer["added_tokens"]:
        # Gemma's added tokens spell runs of spaces as the rest of its vocabulary does.
        literal = added["special"] or (byte_level and added["content"] not in ids)
        pieces[added["id"]] = added["content"].encode() if literal else decode(added["content"])
    count = max(pieces, default=-1) + 1
    require("the size of the tokenizer's vocabulary", count, MAX_VOCABULARY)
    return [pieces.get(i, b"") for i in range(count)]


def _edits(decoder: Json | None) -> list[Callable[[bytes], bytes]]:
    if not decoder:
        return [lambda piece: b" " + piece]
    edits, joined = [], False
    for step in steps(decoder):
        # Once the tokens are joined, a step sees the whole text. We can follow only one that trims its start.
        if step["type"] == "Fuse" or (joined and step["type"] == "Strip" and not step["stop"]):
            joined = True
        elif joined or not (edit := _edit(step)):
            raise BadInput(
                f"tokenizer.json: the decoder {quote(step)} is not supported, "
                "since it does not give each token a text of its own"
            )
        else:
            edits.append(edit)
            joined = step["type"] == "ByteLevel"
    return edits


def _edit(step: Json) -> Callable[[bytes], bytes] | None:
    match step:
        case {"type": "ByteLevel"}:
            return _from_alphabet
        case {"type": "ByteFallback"}:
            return lambda piece: bytes([int(m[1], 16)]) if (m := _FALLBACK.fullmatch(piece)) else piece
        case {"type": "Replace", "pattern": {"String": old}, "content": new} if old:
            return lambda piece: piece.replace(old.encode(), new.encode())
        case {"type": "Metaspace", "replacement": space} | {"type": "BPEDecoder", "suffix": space} if space:
            return lambda piece: piece.replace(space.encode(), b" ")
        case {"type": "WordPiece", "prefix": prefix, "cleanup": tidy}:
            return lambda piece: _word_piece(piece, prefix.encode(), tidy)
    return None


def _from_alphabet(piece: bytes) -> bytes:
    try:
        return bytes(map(BYTE_OF.__getitem__, piece.decode()))
    except (KeyError, UnicodeDecodeError):  # such a token stands for itself
        return piece


def _word_piece(piece: bytes, prefix: bytes, tidy: bool) -> bytes:
    piece = piece.removeprefix(prefix) if piece.startswith(prefix) else b" " + piece
    for old, new in _TIDIED if tidy else ():
        piece = piece.replace(old.encode(), new.encode())
    return piece
