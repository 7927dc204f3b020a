"""Who may call.

Any web page can make a browser send requests to loopback, with a secret that the browser has kept.
So another site's requests are refused. A site can pass for ours by pointing its own name at us; it
then lacks the secret, and where there is none its name gives it away.
"""

import base64
import re

from aiohttp import web

from fides_bft.gateway.http.connections import Connection
from fides_bft.gateway.http.problems import Problem
from fides_bft.gateway.listening import is_loopback
from fides_bft.gateway.secret import Secret, TooManyGuesses

_HOST = re.compile(r"(?:\[([^\]]*)\]|([^:]*?)\.?)(?::[0-9]*)?")


class Guard:
    def __init__(self, secret: Secret | None, host: str) -> None:
        """`host` is what we were told to listen on."""
        self._secret = secret
        self.has_secret = secret is not None
        self._names = {"localhost", host.lower().removesuffix(".")}

    async def check(self, request: web.Request, is_open: bool) -> None:
        """An open route needs no secret."""
        if _is_cross_site(request) and not _is_harmless(request):
            raise Problem("forbidden", "a page from another site may not call the gateway")
        if self._secret is None:
            self._check_host(request.headers.get("Host", "localhost"))
        elif not is_open:
            connection = Connection.of(request)
            offered = _offered(request.headers.get("Authorization", ""))
            try:
                connection.gave_secret = await self._secret.check(
                    offered, connection.accepted.source, connection.gave_secret
                )
            except TooManyGuesses as error:
                raise Problem("overloaded", str(error)) from None
            if not connection.gave_secret:
                raise Problem(
                    "unauthorized",
                    "the secret is missing or wrong: send `Authorization: Bearer SECRET`",
                )

    def _check_host(self, header: str) -> None:
        match = _HOST.fullmatch(header.lower())
        host = (match[1] or match[2] or "") if match else ""
        if host not in self._names and not is_loopback(host):
            raise Problem(
                "forbidden",
                "a gateway with no secret answers only to localhost and loopback addresses:"
                f" use one, or give it a secret. The Host header was {header!r}",
            )


def _is_cross_site(request: web.Request) -> bool:
    # The browser's own verdict comes first, since a proxy may have changed the Host.
    if site := request.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    origin, host = request.headers.get("Origin"), request.headers.get("Host", "").lower()
    return origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")


def _is_harmless(request: web.Request) -> bool:
    """Such as following a link to the status page. Even a read of the store is not: the other site
    could tell a missing key by its status.
    """
    return request.method in ("GET", "HEAD") and not request.path.startswith("/v1/")


def _offered(header: str) -> bytes:
    scheme, _, credentials = header.encode(errors="surrogateescape").partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    if scheme.lower() == b"basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except ValueError:
            pass
    return b""
