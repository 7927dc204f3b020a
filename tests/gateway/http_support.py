"""Running a gateway, in this process or as the command, and calling it."""

import asyncio
import http.client
import json
import re
import socket
import threading
from concurrent.futures import Future
from contextlib import closing, contextmanager
from dataclasses import dataclass

from prometheus_client.parser import text_string_to_metric_families

from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.client.settings import Settings
from fides_bft.gateway import listening
from fides_bft.gateway.http.guard import Guard
from fides_bft.gateway.http.server import serving
from fides_bft.gateway.metrics import Metrics
from fides_bft.gateway.secret import Secret
from fides_bft.gateway.upstream import Upstream
from fides_bft.net import loops
from tests.real.support import PATIENCE_S, wait_for


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        assert self.headers["Content-Type"] == "application/json"
        return json.loads(self.body)


class Caller:
    def __init__(self, port, secret=None, tls=None):
        self.port, self._tls = port, tls
        self._headers = {"Authorization": f"Bearer {secret}"} if secret else {}

    def connect(self):
        if self._tls:
            return http.client.HTTPSConnection(
                "127.0.0.1", self.port, timeout=PATIENCE_S, context=self._tls
            )
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)

    def __call__(self, request, body=None, headers=None):
        """`request` is a method and a path. A dict is sent as JSON."""
        body = json.dumps(body) if isinstance(body, dict) else body
        with closing(self.connect()) as connection:
            connection.request(*request.split(" "), body, self._headers | (headers or {}))
            return read(connection.getresponse())

    def ok(self, *request, **options):
        answer = self(*request, **options)
        assert answer.status == 200, answer.body
        return answer.json

    def refused(self, status, code, *request, **options):
        return message_of(self(*request, **options), status, code)

    @contextmanager
    def watch(self, query=""):
        """Gives an iterator of the events."""

        def begin():
            connection.close()
            connection.request("GET", f"/v1/watch?{query}", headers=self._headers)
            response = connection.getresponse()
            return response.status != 504 and response  # A short timeout may pass under load.

        with closing(self.connect()) as connection, wait_for(begin, "a watch") as response:
            assert response.status == 200, response.read()
            assert response.headers["Content-Type"] == "application/x-ndjson"
            yield map(json.loads, response)

    def socket(self, sending=b""):
        """With a small buffer, so that the gateway soon notices when it is not read."""
        link = socket.socket()
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65_536)
        link.settimeout(PATIENCE_S)
        link.connect(("127.0.0.1", self.port))
        link.sendall(sending)
        return link

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self("GET /metrics").body.decode())
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"fides_gateway_{name}" and labels.items() <= sample.labels.items()
        )

    def wait_for_metric(self, name, value):
        wait_for(lambda: self.metric(name) == value, f"{name} to be {value}")


def read(response):
    return Answer(response.status, response.headers, response.read())


def answer_on(link):
    response = http.client.HTTPResponse(link)
    response.begin()
    return read(response)


def head(request, *headers):
    return "\r\n".join([f"{request} HTTP/1.1", "Host: localhost", *headers, "", ""]).encode()


def message_of(answer, status, code):
    """Check that it is this refusal, of a request that was not applied."""
    error = answer.json
    assert (answer.status, error["code"], error["outcome"]) == (status, code, "rejected"), error
    return error["message"]


@contextmanager
def in_thread(folder, secret=None, key=None, tls=None):
    """The HTTP side, where a test can change its bounds. Gives its port."""
    place = listening.Place.resolve("--http", Address("127.0.0.1", 0), has_secret=False)
    started, stop = Future(), Future()

    async def serve(sockets):
        guard = Guard(secret and Secret(secret.encode()), place.address.host)
        async with (
            Upstream(Settings.load(folder, key, PATIENCE_S)) as upstream,
            serving(upstream, sockets, guard, tls, Metrics(), limits.HTTP_CONNECTIONS),
        ):
            started.set_result(None)
            await asyncio.wrap_future(stop)

    with place.listening() as sockets:
        # Connections inherit it, so a caller who does not read stalls a write on any system.
        sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 262_144)
        thread = threading.Thread(target=lambda: loops.run(serve(sockets)))
        thread.start()
        try:
            started.result(PATIENCE_S)
            yield sockets[0].getsockname()[1]
        finally:
            stop.set_result(None)
            thread.join()


def port_of(gateway, scheme):
    """As the log of the command gives it."""
    pattern = rf"serving \w+ at {scheme}://\S+:(\d+)"
    return int(wait_for(lambda: re.search(pattern, gateway.stdout), lambda: gateway.stderr)[1])
