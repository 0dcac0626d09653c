"""The OpenAPI document, from the classes that read requests and write responses."""

from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from .questions import ChatQuestion, TextQuestion
from .shapes import Audited, Completion, Failure, Health, Listed, Listing

_CLASSES = (ChatQuestion, TextQuestion, Completion, Listed, Listing, Audited, Health, Failure)
_PLACE = "#/components/schemas/{model}"
_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_ERRORS = {
    400: "The request cannot be honoured, or, with the code `rejected`, its answer failed a check.",
    401: "The server has a key, and this is not it.",
    403: "The Host or the Origin is foreign.",
    404: "There is no such model or receipt.",
    408: "The body stopped coming.",
    413: "The body is too large.",
    415: "The body is not marked as JSON.",
    422: "The receipt failed a check.",
    429: "Too many requests are open. Try again after `Retry-After` seconds.",
    503: "A party or the broker could not do its part.",
    504: "The job took too long.",
}


def document() -> dict[str, Any]:
    _, schemas = models_json_schema([(kind, "validation") for kind in _CLASSES], ref_template=_PLACE)
    answer = _json(Completion) | {"text/event-stream": {"schema": {"type": "string"}}}
    errors = _ERRORS.keys() - {422}
    chat = _operation("chat", "The next answer of a conversation.", answer, *errors, body=_json(ChatQuestion))
    text = _operation(
        "complete", "The text that follows a prompt.", answer, *errors, body=_json(TextQuestion)
    )
    models = _operation("models", "The models that this server offers.", _json(Listing))
    model = _operation("model", "One model, by its name or id.", _json(Listed), 400, 404, path="name")
    receipt = _operation("receipt", "The receipt of a completion, for `audit`.", _BYTES, 404, path="id")
    audit = _operation(
        "audit", "What a receipt attests.", _json(Audited), 400, 408, 413, 422, 429, body=_BYTES
    )
    metrics = _operation("metrics", "Metrics for Prometheus.", {"text/plain": {"schema": {"type": "string"}}})
    health = _operation("health", "Whether the pools that this server runs are up.", _json(Health), 503)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "gkr-hnd",
            "summary": "Verified text, by OpenAI's API.",
            "version": version("gkr-hnd"),
        },
        "security": [{"key": []}, {}],
        "paths": {
            "/v1/chat/completions": {"post": chat},
            "/v1/completions": {"post": text},
            "/v1/models": {"get": models},
            "/v1/models/{name}": {"get": model},
            "/v1/receipts/{id}": {"get": receipt},
            "/v1/audit": {"post": audit},
            "/metrics": {"get": metrics},
            "/health": {"get": health | {"security": []}},
        },
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(
    name: str, summary: str, content: dict[str, Any], *errors: int, body: object = None, path: str = ""
) -> dict[str, Any]:
    responses = {"200": {"description": summary, "content": content}}
    for status in sorted({401, 403, *errors}):
        responses[str(status)] = {"description": _ERRORS[status], "content": _json(Failure)}
    operation: dict[str, Any] = {"operationId": name, "summary": summary, "responses": responses}
    if body:
        operation["requestBody"] = {"required": True, "content": body}
    if path:
        operation["parameters"] = [
            {"name": path, "in": "path", "required": True, "schema": {"type": "string"}}
        ]
    return operation


def _json(kind: type[BaseModel]) -> dict[str, Any]:
    return {"application/json": {"schema": {"$ref": _PLACE.format(model=kind.__name__)}}}
