"""The page's routes. However many ask, there is one poller, and one rendering of each view."""

import asyncio
from collections.abc import Awaitable, Callable
from importlib.resources import files

from aiohttp import web

from fides_bft.client.ops.poller import StatusPoller, View
from fides_bft.client.settings import Settings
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


class _Content:
    def __init__(self, latest_settings: Callable[[], Settings]) -> None:
        self._latest_settings = latest_settings
        self._settings = latest_settings()
        self._poller = StatusPoller(self._settings)
        self._rendered: tuple[View, str] | None = None
        self._turn = asyncio.Lock()
        """So that no poller is closed while somebody waits for its first view."""

    async def html(self) -> str:
        async with self._turn:
            # A poller follows changes of members only while somebody looks.
            if (latest := self._latest_settings()).cluster is not self._settings.cluster:
                old, self._settings, self._poller = self._poller, latest, StatusPoller(latest)
                await old.close()
            view = await self._poller.look()
        if self._rendered is None or self._rendered[0] is not view:
            self._rendered = view, render(view)
        return self._rendered[1]

    async def close(self) -> None:
        await self._poller.close()


def add_routes(app: web.Application, latest_settings: Callable[[], Settings]) -> None:
    """Adds `GET /`, and what that needs under `/page/`."""
    content, frame = _Content(latest_settings), _read("page.html")

    async def whole(_: web.Request) -> web.Response:
        return _response(frame.replace("<!-- live -->", await content.html()), "text/html")

    async def live(_: web.Request) -> web.Response:
        return _response(await content.html(), "text/html")

    app.router.add_get("/", whole)
    app.router.add_get("/page/live", live)
    for name, kind in _ASSETS.items():
        app.router.add_get(f"/page/{name}", _constant(_read(name), kind))
    app.on_cleanup.append(lambda _: content.close())


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _response(text: str, kind: str) -> web.Response:
    return web.Response(text=text, content_type=kind, headers=_HEADERS)


def _constant(text: str, kind: str) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handle(_: web.Request) -> web.Response:
        return _response(text, kind)

    return handle
