"""What a route is. Its function's name, docstring and types say all but its method and path."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NewType, get_type_hints

from fides_bft import kv
from fides_bft.gateway.http import watches
from fides_bft.gateway.http.shapes import Shape
from fides_bft.gateway.metrics import Metrics
from fides_bft.gateway.upstream import Upstream

Exposition = NewType("Exposition", bytes)

JSON = "application/json"
_CONTENT_TYPES = {
    bytes: "application/octet-stream",
    Exposition: "text/plain; version=0.0.4; charset=utf-8",
    kv.AsyncWatch: watches.CONTENT_TYPE,
}


def content_type(kind: Any) -> str:
    return _CONTENT_TYPES.get(kind, JSON)


@dataclass(frozen=True)
class Gateway:
    """What routes work with."""

    cluster: Upstream
    metrics: Metrics
    document: dict[str, Any]


class Route:
    def __init__(
        self, method: str, path: str, run: Callable[..., Awaitable[Any]], *, is_open: bool = False
    ) -> None:
        """`run` takes a `Gateway`, then any of `key`, `query` and `body`. An open route needs no
        secret.
        """
        self.method, self.path, self.run, self.is_open = method, path, run, is_open
        self.name, self.summary = run.__name__, inspect.getdoc(run) or ""
        types = get_type_hints(run)
        self.has_key = "key" in types
        self.query: type[Shape] | None = types.get("query")
        self.body: Any = types.get("body")
        self.answer: Any = types["return"]
