"""What transformers' tokenizer classes make of a vocabulary and its merges.

Since transformers 5, a class keeps only the vocabulary, merges, added tokens and post-processor of
tokenizer.json. It builds the rest itself, from the options in tokenizer_config.json.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .settings import Settings

Json = dict[str, Any]

_QWEN_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*"
    r"|\s*[\r\n]+|\s+(?!\S)|\s+"
)
_END = "<|endoftext|>"
_SPACE = "▁"
_FROM_PIECES: list[Json] = [
    {"type": "Replace", "pattern": {"String": _SPACE}, "content": " "},
    {"type": "ByteFallback"},
    {"type": "Fuse"},
]


class TokenizerClass(NamedTuple):
    build: Callable[[Settings], Json]  # the parts of tokenizer.json that it replaces
    tokens: dict[str, str]  # its special tokens, where no file names them


def _gpt2(settings: Settings) -> Json:
    return {
        "normalizer": None,
        "pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": settings.flag("add_prefix_space")},
        "decoder": {"type": "ByteLevel"},
        "model": {},
    }


def _qwen2(settings: Settings) -> Json:
    words = {"type": "Split", "pattern": {"Regex": _QWEN_WORDS}, "behavior": "Isolated", "invert": False}
    parts = _gpt2(settings)
    steps = [words, parts["pre_tokenizer"] | {"use_regex": False}]
    return parts | {
        "normalizer": {"type": "NFC"},
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
    }


def _llama(settings: Settings) -> Json:
    prefix = settings.flag("add_prefix_space", True)
    scheme = "never" if not prefix else "always" if settings.flag("legacy") else "first"
    strip = [{"type": "Strip", "content": " ", "start": 1, "stop": 0}] if prefix else []
    return {
        "normalizer": None,
        "pre_tokenizer": {
            "type": "Metaspace",
            "replacement": _SPACE,
            "prepend_scheme": scheme,
            "split": False,
        },
        "decoder": {"type": "Sequence", "decoders": _FROM_PIECES + strip},
        "model": {"fuse_unk": True, "byte_fallback": True},
    }


def _gemma(settings: Settings) -> Json:
    split = {"type": "Split", "pattern": {"String": " "}, "behavior": "MergedWithPrevious", "invert": False}
    return {
        "normalizer": {"type": "Replace", "pattern": {"String": " "}, "content": _SPACE},
        "pre_tokenizer": split,
        "decoder": {"type": "Sequence", "decoders": _FROM_PIECES},
        "model": {"fuse_unk": True, "byte_fallback": True, "unk_token": "<unk>"},
    }


CLASSES = {
    "GPT2Tokenizer": TokenizerClass(_gpt2, {"bos_token": _END, "eos_token": _END, "unk_token": _END}),
    "Qwen2Tokenizer": TokenizerClass(_qwen2, {"eos_token": _END, "pad_token": _END, "unk_token": _END}),
    "LlamaTokenizer": TokenizerClass(_llama, {"bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}),
    "GemmaTokenizer": TokenizerClass(
        _gemma, {f"{name}_token": f"<{name}>" for name in ("bos", "eos", "mask", "pad", "unk")}
    ),
}


def choose_class(config: Settings, settings: Settings, stored: Json | None) -> TokenizerClass | None:
    """As AutoTokenizer chooses. None means that `stored`, which is tokenizer.json, stands as it is."""
    source = settings if settings.values.get("tokenizer_class") else config
    name = source.get("tokenizer_class", "", (str,), "the name of a class").removesuffix("Fast")
    family, code = config.values.get("model_type"), settings.values.get("auto_map")
    if name not in CLASSES and code and (not isinstance(code, dict) or "AutoTokenizer" in code):
        settings.refuse("auto_map", "we run no code from a checkpoint, so save a plain tokenizer.json")
    if stored is None:
        name = name or ("Qwen2Tokenizer" if family in ("qwen2", "qwen3") else "GPT2Tokenizer")
        if name not in ("GPT2Tokenizer", "Qwen2Tokenizer"):
            source.refuse("tokenizer_class", "add tokenizer.json, which `save_pretrained` writes")
        return CLASSES[name]
    if "merges" not in stored["model"] or family == "mistral":
        return None
    if name == "LlamaTokenizer" and "ByteLevel" in str(stored.get("decoder")):  # DeepSeek's are mislabelled
        return None
    return CLASSES.get("Qwen2Tokenizer" if name and family == "qwen2" else name)
