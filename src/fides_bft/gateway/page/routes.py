"""The page's routes. However many ask, there is one survey, and one rendering of each view."""

from collections.abc import Awaitable, Callable
from importlib.resources import files

from aiohttp import web

from fides_bft.client.settings import Settings
from fides_bft.client.survey import Survey, View
from fides_bft.gateway.page.render import render

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
    " base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_ASSETS = {"page.css": "text/css", "page.js": "text/javascript", "icon.svg": "image/svg+xml"}


def add_routes(app: web.Application, settings: Settings) -> None:
    """Adds `GET /`, and what that needs under `/page/`."""
    survey, frame = Survey(settings), _read("page.html")
    rendered: tuple[View, str] | None = None

    async def content() -> str:
        nonlocal rendered
        view = await survey.look()
        if rendered is None or rendered[0] is not view:
            rendered = view, render(view)
        return rendered[1]

    async def whole(_: web.Request) -> web.Response:
        return _response(frame.replace("<!-- live -->", await content()), "text/html")

    async def live(_: web.Request) -> web.Response:
        return _response(await content(), "text/html")

    app.router.add_get("/", whole)
    app.router.add_get("/page/live", live)
    for name, kind in _ASSETS.items():
        app.router.add_get(f"/page/{name}", _constant(_read(name), kind))
    app.on_cleanup.append(lambda _: survey.close())


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _response(text: str, kind: str) -> web.Response:
    return web.Response(text=text, content_type=kind, headers=_HEADERS)


def _constant(text: str, kind: str) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handle(_: web.Request) -> web.Response:
        return _response(text, kind)

    return handle
