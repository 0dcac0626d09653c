"""Errors as OpenAI's clients read them: the status chooses their class, and whether they try again."""

import logging
import traceback
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response

from gkr_hnd.crypto.errors import BadInput, Crowded, NoRoom, Unavailable

from .shapes import Failure, Problem, json_response

log = logging.getLogger("gkr_hnd")

RETRY_AFTER = 2  # seconds
HUNG_UP = 499  # as in nginx; only the metrics see it

_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    429: "rate_limit_error",
}
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": str(RETRY_AFTER)},
}


class Refusal(Exception):
    def __init__(self, status: int, code: str, message: str, param: str | None = None, **more: Any):
        super().__init__(message)
        kind = _TYPES.get(status, "server_error" if status >= 500 else "invalid_request_error")
        self.status, self.code, self.headers = status, code, dict(_HEADERS.get(status, {}))
        if code == "rejected":
            kind, self.headers = "verification_error", {"x-should-retry": "false"}
        self.body = Failure(error=Problem(message=message, type=kind, param=param, code=code, **more))

    def response(self) -> Response:
        return json_response(self.body, self.status, self.headers)


def refusal_of(error: BaseException) -> Refusal:
    match error:
        case Refusal():
            return error
        case Crowded():
            return Refusal(429, "queue_full", str(error))
        case NoRoom():
            return Refusal(400, "context_length_exceeded", str(error))
        case BadInput():
            return Refusal(400, "invalid_request", str(error))
        case Unavailable():
            return Refusal(503, "unavailable", str(error))
        case ClientDisconnect():
            return Refusal(HUNG_UP, "cancelled", "the client hung up")
        case HTTPException():
            refusal = Refusal(
                error.status_code, "no_route", f"{error.detail}; /openapi.json lists the routes"
            )
            refusal.headers |= error.headers or {}
            return refusal
    # Without the exception's own words, which may quote a prompt.
    log.error(
        "a request met a bug: %s\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__))
    )
    return Refusal(500, "internal_error", "the server met a bug; its log says where")
