"""An answer in OpenAI's shapes: whole, or as server-sent events."""

import json
import time
from collections.abc import AsyncIterator
from typing import Any

from ..client.results import JobStatus
from .asking import Answer, Asking, Event
from .errors import Refusal
from .questions import ChatQuestion, Question, StreamOptions
from .shapes import Cached, Choice, Completion, Finish, Said, Shape, Usage

HEARTBEAT = 2.0  # seconds of silence in a stream, at most


class Reply:
    def __init__(self, question: Question, job: str):
        self._chat, self._options = (
            isinstance(question, ChatQuestion),
            question.stream_options or StreamOptions(),
        )
        kind = "chat.completion.chunk" if question.stream else "chat.completion"
        self._common: dict[str, Any] = {
            "id": f"chatcmpl-{job}" if self._chat else f"cmpl-{job}",
            "object": kind if self._chat else "text_completion",
            "created": int(time.time()),
            "model": question.model,
        }

    def whole(self, answer: Answer) -> Completion:
        text = answer.generated.text
        said = (
            {"message": Said(role="assistant", content=text, refusal=None)} if self._chat else {"text": text}
        )
        choices = [_choice(said, _finish(answer))]
        return Completion(
            **self._common, choices=choices, usage=_usage(answer), verification=answer.verification
        )

    async def events(self, asking: Asking, event: Event | None) -> AsyncIterator[str]:
        """From this first event on. Only an accepted job's stream has a `finish_reason` and `[DONE]`."""
        if self._chat:
            yield self._chunk(Said(role="assistant", content=""))
        blocks = None
        while not isinstance(event, Answer | Refusal):
            if isinstance(event, str):
                yield self._chunk(Said(content=event))
            elif isinstance(event, JobStatus) and blocks != event.blocks:
                blocks = event.blocks
                yield f": blocks {json.dumps(list(blocks.items()))}\n\n"
            else:
                yield ": waiting\n\n"
            event = await asking.next(HEARTBEAT)
        if isinstance(event, Refusal):
            yield _data(event.body)
            return
        yield self._chunk(Said(), _finish(event), verification=event.verification)
        if self._options.include_usage:
            yield _data(Completion(**self._common, choices=[], usage=_usage(event)))
        yield "data: [DONE]\n\n"

    def _chunk(self, delta: Said, finish: Finish | None = None, **more: Any) -> str:
        choice = _choice({"delta": delta} if self._chat else {"text": delta.content or ""}, finish)
        if self._options.include_usage:
            more["usage"] = None
        return _data(Completion(**self._common, choices=[choice], **more))


def _data(shape: Shape) -> str:
    return f"data: {shape.encode()}\n\n"


def _choice(said: dict[str, Any], finish: Finish | None) -> Choice:
    return Choice(index=0, logprobs=None, finish_reason=finish, **said)


def _finish(answer: Answer) -> Finish:
    return "length" if answer.generated.finish_reason == "length" else "stop"


def _usage(answer: Answer) -> Usage:
    prompt, new = len(answer.generated.prompt_tokens), len(answer.generated.tokens)
    return Usage(
        prompt_tokens=prompt,
        completion_tokens=new,
        total_tokens=prompt + new,
        prompt_tokens_details=Cached(cached_tokens=answer.reused),
    )
