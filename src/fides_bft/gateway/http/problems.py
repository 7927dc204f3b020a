"""Errors, as callers see them."""

import logging
from typing import Annotated, Literal

import msgspec
from aiohttp import web
from msgspec import UNSET, Meta, UnsetType

from fides_bft.base.codec import printable
from fides_bft.errors import FellBehind, FidesError, OutcomeUnknown, Rejected
from fides_bft.gateway.http.shapes import Position
from fides_bft.gateway.upstream import NotKv

_log = logging.getLogger("gateway")

STATUSES = {
    "bad_request": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "key_not_found": 404,
    "route_not_found": 404,
    "method_not_allowed": 405,
    "too_slow": 408,
    "fell_behind": 410,
    "too_large": 413,
    "rejected": 422,
    "internal": 500,
    "not_kv": 501,
    "not_ready": 503,
    "overloaded": 503,
    "stopping": 503,
    "outcome_unknown": 504,
}


class Error(msgspec.Struct):
    """If `outcome` is rejected, the request was not applied and never will be. If it is unknown,
    it may have been, or may yet be. A watch has sent every change up to `position`, and could
    resume after `earliest`.
    """

    code: Annotated[str, Meta(extra_json_schema={"enum": list(STATUSES)})]
    message: str
    outcome: Literal["rejected", "unknown"]
    position: Position | UnsetType = UNSET
    earliest: Position | UnsetType = UNSET


class ErrorEvent(Error, tag="error"):
    """The last line of a watch, with the `position` to resume after."""


class Problem(FidesError):
    """The gateway's own refusal, of a request that it has not applied."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(printable(message))
        self.code = code


def explain(error: Exception) -> Error:
    match error:
        case Problem():
            return Error(error.code, str(error), "rejected")
        case NotKv():
            return Error("not_kv", str(error), "rejected")
        case Rejected():
            code = "overloaded" if str(error).startswith("overloaded") else "rejected"
            return Error(code, str(error), "rejected")
        case FellBehind():
            return Error("fell_behind", str(error), "rejected", error.position, error.earliest)
        case OutcomeUnknown():
            return Error("outcome_unknown", str(error), "unknown")
        case web.HTTPNotFound():
            message = "there is no such route: /openapi.json lists them"
            return Error("route_not_found", message, "rejected")
        case web.HTTPMethodNotAllowed():
            message = f"this route takes only {', '.join(sorted(error.allowed_methods))}"
            return Error("method_not_allowed", message, "rejected")
        case web.HTTPClientError():
            return Error("bad_request", error.text or error.reason, "rejected")
    _log.error("a request failed", exc_info=error)
    return Error("internal", "the gateway failed: its log says why", "unknown")


def line(content: object) -> bytes:
    """With a line end, so that a shell's prompt does not follow on."""
    return msgspec.json.encode(content) + b"\n"


def response(error: Error) -> web.Response:
    status = STATUSES[error.code]
    answer = web.Response(status=status, body=line(error), content_type="application/json")
    if error.code == "unauthorized":
        for scheme in ("Basic", "Bearer"):
            answer.headers.add("WWW-Authenticate", f'{scheme} realm="Fides", charset="UTF-8"')
    return answer
