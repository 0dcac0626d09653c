"""What every request passes: who may ask, the headers of every response, and the shape of every error."""

from collections.abc import Sequence
from dataclasses import dataclass

from starlette.datastructures import Headers
from starlette.routing import Match, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .access import Access
from .errors import refusal_of
from .metrics import Metrics

_POLICY = (
    b"default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; "
    b"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = [
    (b"cache-control", b"no-store"),
    (b"content-security-policy", _POLICY),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
]


@dataclass
class Gate:
    app: ASGIApp
    access: Access
    metrics: Metrics
    routes: Sequence[Route]
    public: Sequence[Route]  # those that need no key

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = next((route for route in self.routes if route.matches(scope)[0] != Match.NONE), None)
        status = 0

        async def sending(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, message = message["status"], {**message, "headers": [*message["headers"], *_HEADERS]}
            await send(message)

        try:
            self.access.admit(Headers(scope=scope), route in self.public)
            # With an `app` in the scope, the router raises its 404 and 405 and leaves the response to us.
            await self.app({**scope, "app": self}, receive, sending)
        except Exception as error:
            refusal = refusal_of(error)
            if not status:
                await refusal.response()(scope, receive, sending)
        finally:
            self.metrics.requests.labels(route.path_format if route else "other", status).inc()
