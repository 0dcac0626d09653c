"""A request's body: bounded before it is read, and decoded strictly."""

import asyncio
import json
from typing import Any, NoReturn

from starlette.requests import Request

from gkr_hnd.workers.home.text import json_depth

from .errors import Refusal

MAX_JSON_BYTES = 4 << 20
MAX_NESTING = 32
MAX_SILENCE = 30  # seconds within a body, since its request holds a place meanwhile


async def read_body(request: Request, limit: int) -> bytes:
    too_large = Refusal(413, "too_large", f"the body has more than {limit:,} bytes, which is the limit")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body, chunks = bytearray(), request.stream()
    try:
        while chunk := await asyncio.wait_for(anext(chunks, b""), MAX_SILENCE):
            if len(body) + len(chunk) > limit:
                raise too_large
            body += chunk
    except TimeoutError:
        raise Refusal(408, "timeout", f"no more of the body came for {MAX_SILENCE} s") from None
    return bytes(body)


async def read_json(request: Request) -> dict[str, Any]:
    kind = request.headers.get("content-type", "application/json").partition(";")[0]
    if kind.strip().lower() != "application/json":
        raise Refusal(415, "not_json", "send the body with `Content-Type: application/json`")
    return decode(await read_body(request, MAX_JSON_BYTES))


def decode(body: bytes) -> dict[str, Any]:
    try:
        if json_depth(text := body.decode("utf-8-sig")) > MAX_NESTING:
            raise Refusal(400, "invalid_json", f"the body is nested more than {MAX_NESTING} deep, the limit")
        values = json.loads(text, object_pairs_hook=_object, parse_float=_number, parse_constant=_constant)
    except ValueError as error:
        raise Refusal(400, "invalid_json", f"the body is not JSON in UTF-8: {error}") from None
    if not isinstance(values, dict):
        raise Refusal(400, "invalid_json", "the body must be a JSON object")
    return values


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(values := dict(pairs)) < len(pairs):
        raise ValueError("an object has one key twice")
    return values


def _number(text: str) -> float:
    """JSON does not tell 5.0 from 5."""
    return int(number) if (number := float(text)).is_integer() else number


def _constant(text: str) -> NoReturn:
    raise ValueError(f"{text} is not a number")
