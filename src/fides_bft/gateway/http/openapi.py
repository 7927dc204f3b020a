"""The OpenAPI document, made from the routes and types that the server itself runs on."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import msgspec

from fides_bft import kv
from fides_bft.gateway.http import problems, watches
from fides_bft.gateway.http.shapes import Shape
from fides_bft.gateway.http.table import JSON, Route, content_type

_Json = dict[str, Any]

_ABOUT = (
    "Reads and writes get the result that f+1 replicas gave. Keys and values that are UTF-8 text"
    " travel as `key` and `value`, and others as `key_base64` and `value_base64`. A JSON body is"
    " read as such whatever its content type."
)
_SCHEMES = {"bearer": "The secret.", "basic": "Any name, with the secret as its password."}
_BYTES = {"type": "string", "format": "binary"}
_KEY = {
    "name": "key",
    "in": "path",
    "required": True,
    "description": "Any bytes, percent-encoded. A slash may stay as it is.",
    "schema": {"type": "string"},
}


def document(routes: list[Route], has_secret: bool) -> _Json:
    kinds = [kind for route in routes for kind in (route.body, route.answer) if kind]
    kinds = [kind for kind in kinds if content_type(kind) == JSON] + [problems.Error, watches.Event]
    found, components = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )
    schemas = dict(zip(kinds, found, strict=True))
    schemas[kv.AsyncWatch] = schemas[watches.Event]  # Of each line.
    for shape in _descendants(Shape):
        if shape.choices:
            components[shape.__name__]["allOf"] = [
                {"oneOf": [{"required": [name]} for name in names]} for names in shape.choices
            ]
    paths: dict[str, _Json] = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Fides gateway", "version": version("fides-bft"), "description": _ABOUT},
        "paths": paths,
        "security": [{name: []} for name in _SCHEMES] if has_secret else [],
        "components": {
            "schemas": components,
            "securitySchemes": {
                name: {"type": "http", "scheme": name, "description": description}
                for name, description in _SCHEMES.items()
            },
        },
    }


def _descendants(shape: type[Shape]) -> Iterator[type[Shape]]:
    for child in shape.__subclasses__():
        yield child
        yield from _descendants(child)


def _operation(route: Route, schemas: dict[Any, _Json]) -> _Json:
    def content(kind: Any) -> _Json:
        return {content_type(kind): {"schema": schemas.get(kind, _BYTES)}}

    operation: _Json = {
        "operationId": route.name,
        "summary": route.summary,
        "parameters": [_KEY] * route.has_key + (_parameters(route.query) if route.query else []),
        "responses": {
            "200": {"description": "Success.", "content": content(route.answer)},
            "default": {"description": "An error.", "content": content(problems.Error)},
        },
    }
    if route.body:
        operation["requestBody"] = {
            "required": route.body is not bytes and not route.body.is_optional,
            "content": content(route.body),
        }
    if route.is_open:
        operation["security"] = []
    return operation


def _parameters(query: type[Shape]) -> list[_Json]:
    properties = msgspec.json.schema_components([query])[1][query.__name__]["properties"]
    return [{"name": name, "in": "query", "schema": each} for name, each in properties.items()]
