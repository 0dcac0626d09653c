"""End tokens and decoding defaults, as transformers' GenerationConfig reads them."""

from typing import Any

from gkr_hnd.protocol.families import Family
from gkr_hnd.protocol.language import MAX_ENDS, Defaults
from gkr_hnd.protocol.wire.limits import MAX_TOKENS, MAX_VOCABULARY
from gkr_hnd.protocol.wire.messages import MAX_TEMPERATURE, REPETITION

from .settings import Settings

# Options that change which token is chosen, or where the text ends, and that no request can express.
# Each is harmless when it is empty, zero or false, or has the value given here.
_ALWAYS: dict[str, Any] = {
    **dict.fromkeys(("num_beams", "num_beam_groups", "guidance_scale", "encoder_repetition_penalty"), 1),
    **dict.fromkeys(("bad_words_ids", "force_words_ids", "constraints", "sequence_bias", "stop_strings")),
    **dict.fromkeys(("suppress_tokens", "begin_suppress_tokens", "token_healing", "watermarking_config")),
    **dict.fromkeys(("no_repeat_ngram_size", "encoder_no_repeat_ngram_size", "penalty_alpha", "dola_layers")),
    **dict.fromkeys(("min_length", "min_new_tokens", "exponential_decay_length_penalty")),
}
_WHEN_SAMPLING: dict[str, Any] = {"typical_p": 1, "top_h": None, "epsilon_cutoff": None, "eta_cutoff": None}
_FORCED = ("forced_bos_token_id", "forced_eos_token_id")  # where 0 is a token


def read_ends(config: Settings, generation: Settings, family: Family) -> list[int]:
    """generation_config.json overrules config.json. An id that the model lacks ends nothing."""
    source = config if generation.values.get("eos_token_id") is None else generation
    return sorted({token for token in _ids(source, family) if token < family.vocabulary})


def read_begin(config: Settings, generation: Settings, family: Family) -> int | None:
    token = generation.values.get("bos_token_id", config.values.get("bos_token_id"))
    return token if type(token) is int and 0 <= token < family.vocabulary else None


def _ids(source: Settings, family: Family) -> list[int]:
    value = source.values.get("eos_token_id", family.usual_end_of_text)
    ids = [] if value is None else value if isinstance(value, list) else [value]
    if len(ids) > MAX_ENDS or not all(type(token) is int and token >= 0 for token in ids):
        source.refuse("eos_token_id", f"it must be a token id, or a list of up to {MAX_ENDS}")
    return ids


def read_defaults(generation: Settings) -> Defaults:
    unsupported = [key for key in _FORCED if generation.values.get(key) is not None]

    def number(key: str, default: float, low: float, high: float) -> float:
        value = generation.get(key, default, (int, float), "a number")
        if low <= value <= high:
            return float(value) + 0.0  # which turns -0.0 into 0.0
        unsupported.append(key)
        return default

    def count(key: str, default: int, most: int) -> int:
        return int(min(max(generation.get(key, default, (int,), "a whole number"), 0), most))

    sampling: dict[str, Any] = {}
    if generation.flag("do_sample") and (temperature := number("temperature", 1, 0, MAX_TEMPERATURE)):
        sampling = {
            "temperature": float(temperature),
            "top_k": count("top_k", 50, MAX_VOCABULARY),  # transformers' own default
            "top_p": number("top_p", 1.0, 1e-9, 1),
            "min_p": number("min_p", 0.0, 0, 1),
        }
    penalty = number("repetition_penalty", 1.0, REPETITION.low, REPETITION.high)
    for key, harmless in (_ALWAYS | (_WHEN_SAMPLING if sampling else {})).items():
        if generation.values.get(key) and generation.values[key] != harmless:
            unsupported.append(key)
    return Defaults(
        **sampling,
        repetition_penalty=penalty,
        max_new_tokens=count("max_new_tokens", 0, MAX_TOKENS),
        unsupported=tuple(sorted(unsupported)),
    )
