"""Headless Chromium, through ChromeDriver's WebDriver protocol."""

import json
import os
import shutil
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection

import pytest

from tests.real.support import PATIENCE_S, Background, reserve_ports, wait_for

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *["--no-sandbox"] * (os.geteuid() == 0),  # As root it does not start otherwise.
]


class Browser:
    def __init__(self, port):
        self._port, self._session = port, ""

    def call(self, path, body=None, method="POST"):
        with closing(HTTPConnection("127.0.0.1", self._port, 2 * PATIENCE_S)) as link:
            link.request(method, self._session + path, None if body is None else json.dumps(body))
            response = link.getresponse()
            value = json.load(response)["value"]
        assert response.status == 200, value
        return value

    def is_listening(self):
        with suppress(ConnectionError):
            return self.call("/status", method="GET")["ready"]

    def begin(self, binary, profile):
        options = {"binary": binary, "args": [*_FLAGS, f"--user-data-dir={profile}"]}
        wanted = {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}}
        session = self.call("/session", {"capabilities": {"alwaysMatch": wanted}})
        self._session = f"/session/{session['sessionId']}"

    def open(self, url):
        self.call("/url", {"url": url})

    def evaluate(self, expression):
        return self.call("/execute/sync", {"script": f"return {expression}", "args": []})

    def console(self):
        """What has been written to it since the last call."""
        return [entry["message"] for entry in self.call("/se/log", {"type": "browser"})]


@contextmanager
def chromium(profile):
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("it needs chromium and chromedriver on the PATH")
    port = reserve_ports()
    with Background(f"--port={port}", program=[driver]):
        browser = Browser(port)
        wait_for(browser.is_listening, "ChromeDriver")
        browser.begin(binary, profile)
        try:
            yield browser
        finally:
            browser.call("", method="DELETE")
