"""The JSON that the server sends. The OpenAPI document is made from these classes."""

import json
from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field
from starlette.responses import Response

from ..client.results import Attestation

Finish = Literal["stop", "length"]


class Shape(BaseModel):
    model_config = ConfigDict(protected_namespaces=())

    def encode(self) -> str:
        """In ASCII, since some readers of event streams end a line at U+2028. What is not set is left out."""
        return json.dumps(self.model_dump(exclude_unset=True), separators=(",", ":"))


def json_response(shape: Shape, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(shape.encode(), status, headers, "application/json")


class Problem(Shape):
    message: str
    type: str
    param: str | None
    code: str
    job: str | None = None
    block: str | None = None
    step: str | None = None
    reason: str | None = None
    parties: list[str] = Field(default=[], description="Who may be at fault, each as `ROLE PARTY`.")


class Failure(Shape):
    error: Problem


class Verification(Shape):
    job: str
    model_id: str
    basis: str = Field(description="registered, checked, pinned, signed or unchecked.")
    shared_home: bool = Field(description="Prover and evaluator were one party, so nothing is independent.")
    provers: list[str]
    evaluators: list[str] = Field(description="The answer rests on their word.")
    receipt: str = Field(description="The path of the receipt on this server.")


class Cached(Shape):
    cached_tokens: int


class Usage(Shape):
    prompt_tokens: int
    completion_tokens: int
    total_tokens: int
    prompt_tokens_details: Cached


class Said(Shape):
    role: Literal["assistant"] | None = None
    content: str | None = None
    refusal: None = None


class Choice(Shape):
    """A chat has `message`, or `delta` in a stream. A plain completion has `text`."""

    index: int
    message: Said | None = None
    delta: Said | None = None
    text: str | None = None
    logprobs: None
    finish_reason: Finish | None


class Completion(Shape):
    """A whole answer, or one event of a stream. There `verification` comes with the `finish_reason`."""

    id: str
    object: Literal["chat.completion", "chat.completion.chunk", "text_completion"]
    created: int
    model: str
    choices: list[Choice]
    usage: Usage | None = None
    verification: Verification | None = None


class Listed(Shape):
    id: str
    object: Literal["model"]
    created: int
    owned_by: str
    model_id: str
    basis: str
    max_model_len: int
    chat: bool = Field(description="Whether it has a chat template.")


class Listing(Shape):
    object: Literal["list"]
    data: list[Listed]


class Audited(Shape):
    status: Literal["accepted"]
    attestation: Attestation


class Health(Shape):
    status: Literal["ok"]
