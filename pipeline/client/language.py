"""Between users' text and a job's token ids."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import lru_cache
from typing import TYPE_CHECKING

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.wire.limits import MAX_PROMPT_BYTES, require
from gkr_hnd.workers.home.home import Home

from .results import Generated

if TYPE_CHECKING:
    from gkr_hnd.workers.language.tokenizer import Tokenizer


def prompt_tokens(home: Home, model: Model, prompt: str) -> list[int]:
    """An empty prompt starts from end-of-text, as in transformers."""
    if not model.family.vocabulary:
        raise BadInput(
            "this model is a backbone, with no embedding or head, so it cannot generate; use `run`"
        )
    if not model.registration.tokenizer:
        raise BadInput(
            "this model was registered without a tokenizer; add tokenizer.json and register it again"
        )
    require("the number of characters in the prompt", len(prompt), MAX_PROMPT_BYTES)
    if tokens := _tokenizer(home, model).encode(prompt):
        return tokens
    if model.registration.end_of_text is None:
        raise BadInput("the prompt is empty, and this model has no end-of-text token to start from")
    return [model.registration.end_of_text]


def generated(home: Home, job: Job, new: Iterable[int]) -> Generated | None:
    if not (generation := job.request.generation):
        return None
    tokenizer, tokens = _tokenizer(home, job.model), [int(token) for token in new]
    return Generated(
        tokens=tokens,
        text=tokenizer.decode([token for token in tokens if token != job.model.registration.end_of_text]),
        prompt_tokens=list(generation.prompt),
        prompt=tokenizer.decode(generation.prompt),
        max_new_tokens=generation.max_new_tokens,
        **asdict(generation.decoding),
    )


@lru_cache(maxsize=4)
def _tokenizer(home: Home, model: Model) -> "Tokenizer":
    from gkr_hnd.workers.language.tokenizer import Tokenizer

    return Tokenizer(home.models.tokenizer(model))
