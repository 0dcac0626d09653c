"""Between users' text and a job's token ids."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import TYPE_CHECKING

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model.stopping import Why
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.wire.limits import MAX_PROMPT_BYTES, require
from gkr_hnd.workers.home.home import Home

from .results import Generated

if TYPE_CHECKING:
    from gkr_hnd.workers.language.conversation import ChatFormat
    from gkr_hnd.workers.language.tokenizer import Tokenizer


def prompt_tokens(home: Home, model: Model, prompt: str) -> list[int]:
    """An empty prompt starts from beginning-of-text, as in transformers, or else from end-of-text."""
    require_text(model)
    require("the number of characters in the prompt", len(prompt), MAX_PROMPT_BYTES)
    if tokens := _tokenizer(home, model).encode(prompt):
        return tokens
    if model.language.begin is not None:
        return [model.language.begin]
    if model.registration.end_of_text is None:
        raise BadInput("the prompt is empty, and this model has no end-of-text token to start from")
    return [model.registration.end_of_text]


def conversation_tokens(home: Home, model: Model, messages: object) -> list[int]:
    """The prompt that asks the model for the next answer. `messages` is a list of `role` and `content`."""
    from gkr_hnd.workers.language.messages import read_messages

    require_text(model)
    if not model.language.template:
        again = ", or register it again if its checkpoint has one" if model.format == 1 else ""
        raise BadInput(f"this model was registered without a chat template; use `generate`{again}")
    if unsupported := model.language.defaults.unsupported:
        raise BadInput(
            f"this model's generation_config.json sets {', '.join(map(repr, unsupported))}, which `chat` "
            "cannot honour; remove that and register the model again, or use `generate`"
        )
    if not (tokens := _chat_format(home, model).encode(read_messages(messages))):
        raise BadInput("the model's chat template makes no text of these messages")
    return tokens


def is_own_encoding(tokenizer: "Tokenizer", prompt: Sequence[int]) -> bool:
    """Whether the tokenizer gives these ids for their text. If not, the text alone misleads its reader."""
    return tokenizer.ids(tokenizer.decode(prompt)) == list(prompt)


def generated(home: Home, job: Job, new: Iterable[int]) -> Generated | None:
    return read_generation(_tokenizer(home, job.model), job, new) if job.request.generation else None


def read_generation(tokenizer: "Tokenizer", job: Job, new: Iterable[int]) -> Generated | None:
    if not (generation := job.request.generation) or not job.stopping:
        return None
    tokens = [int(token) for token in new]
    ending = job.stopping.ending(tokens)
    why = ending.why if ending else Why.LENGTH
    return Generated(
        tokens=tokens,
        text=_answer(tokenizer, job, generation.prompt, tokens),
        stop=list(generation.stop),
        finish_reason="length" if why == Why.LENGTH else "stop",
        ended_by=str(why),
        prompt_tokens=list(generation.prompt),
        prompt=tokenizer.decode(generation.prompt),
        max_new_tokens=generation.max_new_tokens,
        **asdict(generation.decoding),
    )


def _answer(tokenizer: "Tokenizer", job: Job, prompt: Sequence[int], new: Sequence[int]) -> str:
    if job.stopping and job.model.pieces:
        return job.stopping.text(new).decode(errors="replace")
    # Format 1 binds no pieces.
    return tokenizer.decode([t for t in new if t not in job.model.ends], after=prompt)


def require_text(model: Model) -> None:
    if not model.family.vocabulary:
        raise BadInput(
            "this model is a backbone, with no embedding or head, so it cannot generate; use `run`"
        )
    if not model.registration.tokenizer:
        raise BadInput(
            "this model was registered without a tokenizer; add tokenizer.json and register it again"
        )


@lru_cache(maxsize=4)
def _chat_format(home: Home, model: Model) -> "ChatFormat":
    from gkr_hnd.workers.language.conversation import ChatFormat

    variables = {variable.name: variable.value for variable in model.language.variables}
    return ChatFormat(_tokenizer(home, model), model.language.template, variables)


@lru_cache(maxsize=4)
def _tokenizer(home: Home, model: Model) -> "Tokenizer":
    from gkr_hnd.workers.language.tokenizer import Tokenizer

    return Tokenizer(home.models.tokenizer(model))
