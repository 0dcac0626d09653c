"""A request's body: bounded before it is read, and decoded strictly."""

import asyncio
import json
from typing import Any, NoReturn

from starlette.requests import Request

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
    too_deep = Refusal(400, "invalid_json", f"the body is nested more than {MAX_NESTING} deep, the limit")
    try:
        values = json.loads(
            body.decode("utf-8-sig"), object_pairs_hook=_object, parse_float=_number, parse_constant=_constant
        )
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise Refusal(400, "invalid_json", f"the body is not JSON in UTF-8: {error}") from None
    if not isinstance(values, dict):
        raise Refusal(400, "invalid_json", "the body must be a JSON object")
    level: list[Any] = [values]
    for _ in range(MAX_NESTING):
        inside = (item for outer in level for item in (outer.values() if isinstance(outer, dict) else outer))
        level = [item for item in inside if isinstance(item, dict | list)]
    if level:
        raise too_deep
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
