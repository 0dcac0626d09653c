"""One spelling for each tokenizer, since the model id binds its bytes.

Versions of the `tokenizers` library save one tokenizer in several ways. We undo those differences
ourselves, and leave out what changes no id and no text: offsets, pairs of texts, truncation and padding.
"""

import json
from typing import Any

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_TOKENIZER_BYTES, require

from .classes import Json

_BPE = {
    "dropout": None,
    "unk_token": None,
    "continuing_subword_prefix": None,
    "end_of_word_suffix": None,
    "fuse_unk": False,
    "byte_fallback": False,
    "ignore_merges": False,
}


def canonical(values: Json, before: list[int], after: list[int]) -> Json:
    """`before` and `after` are the ids that go round each prompt."""
    decoder = values.get("decoder")
    if decoder and decoder["type"] == "ByteLevel":  # its options do nothing
        decoder = {"type": "ByteLevel"}
    return {
        "version": "1.0",
        "truncation": None,  # a prompt is refused when it is too long, and never cut or padded in silence
        "padding": None,
        "added_tokens": values["added_tokens"],
        "normalizer": values.get("normalizer"),
        "pre_tokenizer": _step(values.get("pre_tokenizer")),
        "post_processor": _surrounding(before, after),
        "decoder": _step(decoder),
        "model": _model(values["model"]),
    }


def encode(values: Json) -> bytes:
    data = json.dumps(values, sort_keys=True, separators=(",", ":")).encode()
    require("the size in bytes of the tokenizer, written in ASCII,", len(data), MAX_TOKENIZER_BYTES)
    return data


def surrounding_ids(processor: Json | None) -> tuple[list[int], list[int]]:
    """The ids that a post-processor puts before one text, and after it."""
    before: list[int] = []
    after: list[int] = []
    match processor:
        case None | {"type": "ByteLevel"}:
            pass
        case {"type": "Sequence", "processors": steps}:
            for first, last in map(surrounding_ids, steps):
                before, after = first + before, after + last
        case {"type": "BertProcessing" | "RobertaProcessing", "cls": [_, first], "sep": [_, last]}:
            before, after = [first], [last]
        case {"type": "TemplateProcessing", "single": parts, "special_tokens": tokens} if (
            sum("Sequence" in part for part in parts) == 1
        ):
            side = before
            for part in parts:
                if "Sequence" in part:
                    side = after
                else:
                    side += tokens[part["SpecialToken"]["id"]]["ids"]
        case _:
            raise BadInput("tokenizer.json: its `post_processor` is not supported; it may only add tokens")
    return before, after


def _surrounding(before: list[int], after: list[int]) -> Json | None:
    if not before and not after:
        return None
    first, last = ([{"SpecialToken": {"id": str(i), "type_id": 0}} for i in ids] for ids in (before, after))
    a, b = ({"Sequence": {"id": name, "type_id": 0}} for name in "AB")
    return {
        "type": "TemplateProcessing",
        "single": [*first, a, *last],
        "pair": [a, b],
        "special_tokens": {str(i): {"id": str(i), "ids": [i], "tokens": [str(i)]} for i in before + after},
    }


def _step(step: Any) -> Any:
    """A pre-tokenizer or decoder, with the defaults that older versions left out."""
    match step:
        case {"type": "ByteLevel"}:
            return {"add_prefix_space": True, "use_regex": True} | step | {"trim_offsets": True}
        case {"type": "Metaspace", "replacement": space}:
            scheme = step.get("prepend_scheme", "always") if step.get("add_prefix_space", True) else "never"
            split = step.get("split", True)
            return {"type": "Metaspace", "replacement": space, "prepend_scheme": scheme, "split": split}
        case {"type": "Sequence"}:
            return {key: list(map(_step, part)) if type(part) is list else part for key, part in step.items()}
    return step


def _model(model: Json) -> Json:
    if "merges" not in model:
        return {"byte_fallback": False} | model if model.get("type") == "Unigram" else model
    if model.get("dropout"):
        raise BadInput("tokenizer.json: `dropout` is not supported, since it draws a prompt's ids at random")
    merges = [merge.split(" ") if isinstance(merge, str) else merge for merge in model["merges"]]
    options = {key: model.get(key) or default for key, default in _BPE.items()}
    return {"type": "BPE", "vocab": model["vocab"], "merges": merges, **options}
