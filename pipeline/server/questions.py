"""OpenAI's requests, as the client's options. Nothing that changes an answer is ignored."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self, cast

from pydantic import BaseModel, ConfigDict, Field, ValidationError, WithJsonSchema, model_validator

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.language import Defaults
from gkr_hnd.protocol.wire.limits import MAX_STOPS
from gkr_hnd.protocol.wire.messages import PENALTY, REPETITION
from gkr_hnd.workers.home.text import quote
from gkr_hnd.workers.language.messages import read_messages

from ..client.asking import Options
from .errors import Refusal

MAX_MESSAGES = 2048

Count = Annotated[int, Field(ge=1, lt=2**31)]
Share = Annotated[float, Field(ge=0, le=1)]
Penalty = Annotated[float, Field(ge=PENALTY.low, le=PENALTY.high)]

_PART = {
    "type": "object",
    "required": ["type", "text"],
    "properties": {"type": {"const": "text"}, "text": {"type": "string"}},
}
_MESSAGE = {  # what `read_messages` takes
    "type": "object",
    "required": ["role", "content"],
    "properties": {
        "role": {"enum": ["system", "developer", "user", "assistant"]},
        "content": {"anyOf": [{"type": "string"}, {"type": "array", "items": _PART}]},
    },
}


def _describe(schema: dict[str, Any], kind: type["Fields"]) -> None:
    schema["properties"] |= {name: {"description": "Changes no answer."} for name in kind.IDLE}
    schema["properties"] |= {name: {"enum": [None, *values]} for name, values in kind.NEUTRAL.items()}
    schema["additionalProperties"] = {"type": "null"}


class Fields(BaseModel):
    """A null is as good as absent."""

    model_config = ConfigDict(strict=True, json_schema_extra=_describe)

    IDLE: ClassVar[tuple[str, ...]] = ()  # no value of these changes the answer
    NEUTRAL: ClassVar[Mapping[str, tuple[Any, ...]]] = {}  # we honour these only at such values

    @model_validator(mode="before")
    @classmethod
    def _honoured(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        given = {name: value for name, value in values.items() if value is not None and name not in cls.IDLE}
        for name in sorted(given.keys() - cls.model_fields.keys()):
            if name not in cls.NEUTRAL:
                message = f"{quote(name)} is not a parameter that this server knows; leave it out"
                raise Refusal(400, "unknown_parameter", message, quote(name)[1:-1])
            value, neutral = given.pop(name), cls.NEUTRAL[name]
            if not any(type(value) is type(other) and value == other for other in neutral):
                instead = f", or give {json.dumps(neutral[0])}" if neutral else ""
                message = f"`{name}` is not supported, and would change the answer; leave it out{instead}"
                raise Refusal(400, "unsupported_parameter", message, name)
        return given


class StreamOptions(Fields):
    IDLE = ("include_obfuscation",)
    NEUTRAL: ClassVar = {"continuous_usage_stats": (False,)}

    include_usage: bool | None = None
    include_progress: bool | None = Field(
        default=None, description="Comments then give the state of each block."
    )


class Question(Fields):
    IDLE = (
        "metadata",
        "parallel_tool_calls",
        "prediction",
        "prompt_cache_key",
        "prompt_cache_options",
        "prompt_cache_retention",
        "safety_identifier",
        "service_tier",
        "store",
        "user",
    )
    NEUTRAL: ClassVar = {
        "audio": (),
        "best_of": (1,),
        "echo": (False,),
        "function_call": ("none", "auto"),
        "functions": ([],),
        "logit_bias": ({},),
        "logprobs": (False,),
        "modalities": (["text"],),
        "moderation": (),
        "n": (1,),
        "reasoning_effort": (),
        "response_format": ({"type": "text"},),
        "suffix": ("",),
        "tool_choice": ("none", "auto"),
        "tools": ([],),
        "top_logprobs": (0,),
        "verbosity": ("medium",),
        "web_search_options": (),
        # vLLM's
        "chat_template_kwargs": ({},),
        "ignore_eos": (False,),
        "include_stop_str_in_output": (False,),
        "length_penalty": (1,),
        "min_tokens": (0,),
        "stop_token_ids": ([],),
        "use_beam_search": (False,),
    }

    model: str
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = Field(default=None, description="Takes the place of `max_tokens`.")
    temperature: Annotated[float, Field(ge=0, le=2)] | None = None
    top_p: Share | None = None
    top_k: Annotated[int, Field(ge=-1, lt=2**31)] | None = Field(
        default=None, description="0 and -1 keep all tokens."
    )
    min_p: Share | None = None
    seed: Annotated[int, Field(ge=-(2**63), lt=2**64)] | None = None
    stop: str | Annotated[list[str], Field(max_length=MAX_STOPS)] | None = None
    presence_penalty: Penalty | None = None
    frequency_penalty: Penalty | None = None
    repetition_penalty: Annotated[float, Field(ge=REPETITION.low, le=REPETITION.high)] | None = None
    stream: bool | None = None
    stream_options: StreamOptions | None = None

    @classmethod
    def read(cls, values: dict[str, Any]) -> Self:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = error.errors()
            name = str(faults[0]["loc"][0]) if faults[0]["loc"] else "body"
            causes = dict.fromkeys(fault["msg"].lower() for fault in faults if fault["loc"][:1] == (name,))
            raise Refusal(400, "invalid_value", f"`{name}`: {', or '.join(causes)}", name) from None

    def options(self, checkpoint: Defaults) -> Options:
        options = self.model_dump(include=set(Options.__annotations__), exclude_none=True)
        options["max_new_tokens"] = self.max_completion_tokens or self.max_tokens
        options["stop"] = [
            text for text in ([self.stop] if isinstance(self.stop, str) else self.stop or ()) if text
        ]
        if self.seed is not None:
            options["seed"] = self.seed % 2**64
        if self.top_k == -1:
            options["top_k"] = 0
        if self.top_p == 0:  # the likeliest token alone
            options |= {"top_p": 1, "top_k": 1}
        return cast(Options, options)


class ChatQuestion(Question):
    """Where it is silent, the checkpoint's defaults hold."""

    messages: Annotated[
        list[Annotated[Any, WithJsonSchema(_MESSAGE)]], Field(min_length=1, max_length=MAX_MESSAGES)
    ]

    @model_validator(mode="after")
    def _plain(self) -> Self:
        try:
            self.messages = read_messages(self.messages)
        except BadInput as error:
            raise Refusal(400, "invalid_value", str(error), "messages") from None
        return self

    def options(self, checkpoint: Defaults) -> Options:
        options = super().options(checkpoint)
        # The client takes any cut as a wish to sample, but many programs always send `top_p: 1`.
        if not (options.get("top_k") or options.get("min_p") or options.get("top_p", 1) != 1):
            options.setdefault("temperature", checkpoint.temperature)
        return options


class TextQuestion(Question):
    """Where it is silent, OpenAI's defaults hold: 16 tokens, at temperature 1."""

    prompt: str | Annotated[list[str], Field(min_length=1, max_length=1)] | None = None

    @property
    def text(self) -> str:
        return "".join(self.prompt or "")

    def options(self, checkpoint: Defaults) -> Options:
        options = super().options(checkpoint)
        options["max_new_tokens"] = options["max_new_tokens"] or 16
        options.setdefault("temperature", 1)
        return options
