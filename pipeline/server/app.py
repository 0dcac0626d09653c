"""The routes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp

from gkr_hnd.crypto.errors import Rejected
from gkr_hnd.protocol.wire.limits import MAX_RECEIPT_BYTES

from ..client.client import Client
from .access import Access
from .body import read_body
from .catalogue import Catalogue
from .completions import Completions, Places
from .errors import Refusal
from .gate import Gate
from .metrics import Metrics
from .openapi import document
from .shapes import Audited, Health, Listing, json_response

MAX_AUDITS = 2

_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@dataclass
class Routes:
    """Starlette runs the plain functions in threads. The others never wait for one."""

    client: Client
    models: Catalogue
    metrics: Metrics
    completions: Completions
    healthy: Callable[[], bool]

    def app(self, access: Access) -> ASGIApp:
        public = [
            Route("/health", self._health),
            Route("/openapi.json", partial(_fixed, JSONResponse(document()))),
            *map(_static, sorted(path for path in _STATIC.iterdir() if path.suffix in _TYPES)),
        ]
        routes = [
            Route("/v1/chat/completions", self.completions, methods=["POST"]),
            Route("/v1/completions", self.completions, methods=["POST"]),
            Route("/v1/models", self._models),
            Route("/v1/models/{name:path}", self._model),
            Route("/v1/receipts/{id}", self._receipt),
            Route("/v1/audit", partial(self._audit, Places("audits", MAX_AUDITS)), methods=["POST"]),
            Route("/metrics", self._metrics),
            *public,
        ]
        return Gate(Router(routes, redirect_slashes=False), access, self.metrics, routes, public)

    async def _health(self, request: Request) -> Response:
        if not self.healthy():
            raise Refusal(
                503, "unavailable", "the pools are starting, or do not serve; the server's log says why"
            )
        return json_response(Health(status="ok"))

    async def _metrics(self, request: Request) -> Response:
        return self.metrics.response()

    def _models(self, request: Request) -> Response:
        return json_response(Listing(object="list", data=self.models.all()))

    def _model(self, request: Request) -> Response:
        return json_response(self.models.one(request.path_params["name"]))

    def _receipt(self, request: Request) -> Response:
        return Response(self.models.receipt(request.path_params["id"]), media_type="application/octet-stream")

    async def _audit(self, places: Places, request: Request) -> Response:
        with places.take():
            try:
                attested = await run_in_threadpool(
                    self.client.audit, await read_body(request, MAX_RECEIPT_BYTES)
                )
            except Rejected as error:
                where = {"block": error.block, "step": error.step, "reason": str(error.reason)}
                raise Refusal(422, "rejected", f"the receipt was rejected: {error}", None, **where) from None
        return json_response(Audited(status="accepted", attestation=attested))


def _static(file: Path) -> Route:
    response = Response(file.read_bytes(), media_type=_TYPES[file.suffix])
    return Route("/" if file.name == "index.html" else f"/static/{file.name}", partial(_fixed, response))


async def _fixed(response: Response, request: Request) -> Response:
    return response
