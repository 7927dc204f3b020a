"""Where endorsements come from: files, or a vendor's service. Neither need be trusted."""

import threading
import time
from concurrent.futures import Future
from pathlib import Path
from urllib.parse import urlsplit

from fides_bft import limits
from fides_bft.errors import ConfigError


class NotFound(ConfigError):
    """The service has no such thing."""


def read_files(path: Path) -> list[bytes]:
    """One file, or those of a folder that are small enough to be endorsements."""
    try:
        paths = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
        if len(paths) > limits.ENDORSEMENT_FILES:
            raise ConfigError(f"it holds over {limits.ENDORSEMENT_FILES} files")
        if path.exists() and not (path.is_dir() or path.is_file()):
            raise ConfigError("it is neither a file nor a folder")
        small = [p for p in paths if p.stat().st_size <= limits.EVIDENCE_BYTES]
        if paths and not small:
            raise ConfigError(f"it is over the limit of {limits.EVIDENCE_BYTES} bytes")
        return [p.read_bytes() for p in small]
    except OSError as error:
        raise ConfigError(error.strerror) from None


class Service:
    """A PCCS or a KDS, with one deadline for all that is asked of it. Redirects are refused."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ConfigError("a URL must begin with https:// or http:// and a host")
        # People copy a PCCS's URL from Intel's settings, where it ends in a part of the API.
        prefix = parts.path
        for api in ("/sgx/certification", "/tdx/certification", "/vcek/v1"):
            prefix = prefix.partition(api)[0]
        self._base = f"{parts.scheme}://{parts.netloc}{prefix.rstrip('/')}"
        self._deadline_s = time.monotonic() + limits.ENDORSEMENT_S

    def get(self, path: str) -> tuple[bytes, dict[str, str]]:
        """The body, and the headers by their names in lower case."""
        answer: Future[tuple[bytes, dict[str, str]]] = Future()

        def ask() -> None:
            try:
                answer.set_result(self._request(path))
            except Exception as error:
                answer.set_exception(error)

        # A socket's timeout bounds neither the look-up of a name nor an answer sent byte by byte.
        threading.Thread(target=ask, daemon=True).start()
        try:
            return answer.result(max(0, self._deadline_s - time.monotonic()))
        except TimeoutError:
            raise ConfigError(
                f"it did not answer within {limits.ENDORSEMENT_S:g} seconds"
            ) from None
        except OSError as error:
            raise ConfigError(f"it cannot be reached: {getattr(error, 'reason', error)}") from None

    def _request(self, path: str) -> tuple[bytes, dict[str, str]]:
        from urllib import request

        opener = request.OpenerDirector()
        for handler in (request.ProxyHandler(), request.HTTPHandler(), request.HTTPSHandler()):
            opener.add_handler(handler)
        with opener.open(self._base + path, timeout=limits.ENDORSEMENT_S) as response:
            if response.status != 200:
                kind = NotFound if response.status in (400, 404) else ConfigError
                raise kind(f"it answered {response.status} to {path}")
            body = response.read(limits.EVIDENCE_BYTES + 1)
            if len(body) > limits.EVIDENCE_BYTES:
                raise ConfigError(f"its answer is over the limit of {limits.EVIDENCE_BYTES} bytes")
            return body, {name.lower(): value for name, value in response.headers.items()}
