"""The command that serves a cluster to stock tools."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from fides_bft import limits
from fides_bft.base.address import Address
from fides_bft.cli import options
from fides_bft.cli.options import HERE, Cluster, Key, LogFormat, Timeout

_HTTP, _REDIS = "127.0.0.1:7480", "127.0.0.1:7479"


def _address(text: str, option: str) -> Address:
    """Unlike a replica's, it may have the port 0."""
    if text.endswith(":0"):
        with contextlib.suppress(typer.BadParameter):
            return options.address(text[:-1] + "1", option)._replace(port=0)
    return options.address(text, option)


def gateway(
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Serve HTTP here. The port 0 picks a free one."),
    ] = None,
    redis: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve the Redis protocol here.")
    ] = None,
    secret_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The HTTP token and Redis password, unless FIDES_GATEWAY_SECRET holds it."
            " Any address but loopback needs one.",
        ),
    ] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use TLS, with this PEM certificate chain.")
    ] = None,
    tls_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The certificate's private key.")
    ] = None,
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
    log_format: LogFormat = "text",
) -> None:
    """Serve HTTP, Redis and a status page, until Ctrl-C.

    Every result is one that f+1 replicas gave. With neither --http nor --redis it serves both, on
    127.0.0.1:7480 and 127.0.0.1:7479.
    """
    if http is None and redis is None:
        http, redis = _HTTP, _REDIS
    given = {"--http": http, "--redis": redis}
    addresses = {name: _address(text, name) for name, text in given.items() if text is not None}
    if (tls_cert is None) != (tls_key is None):
        raise typer.BadParameter("give both or neither", param_hint="--tls-cert and --tls-key")
    with contextlib.suppress(KeyboardInterrupt):
        from fides_bft.base import logs
        from fides_bft.client.settings import Settings
        from fides_bft.gateway import listening
        from fides_bft.net import loops

        secret = listening.read_secret(secret_file)
        places = {
            name: listening.Place.resolve(name, address, secret is not None)
            for name, address in addresses.items()
        }
        tls = listening.tls_context(tls_cert, tls_key) if tls_cert and tls_key else None
        settings = Settings.load(cluster, key, timeout)

        from fides_bft.gateway.run import serve

        logs.configure(log_format)
        loops.run(serve(settings, places.get("--http"), places.get("--redis"), secret, tls))
