"""`fides client`."""

import json
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fides_bft import limits
from fides_bft.cli import options, usage
from fides_bft.cli.options import HERE, As, Cluster, Json, Key, Timeout
from fides_bft.errors import Rejected

if TYPE_CHECKING:
    from fides_bft.cli.governance import Drafted
    from fides_bft.client.ops.governance import GovernanceClient

app = usage.App("List and change the clients. A change needs a quorum of the members.")


@app.command("list")
def list_(
    cluster: Cluster = HERE,
    key: Key = None,
    timeout: Timeout = limits.TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Show the clients, and the changes that await approval."""
    from fides_bft.cli import governance

    current, pending = governance.show_pending(cluster, key, timeout)
    rows = [{"name": c.name, "role": c.role, "key": c.key.hex()} for c in current.epoch.clients]
    if as_json:
        print(json.dumps({"epoch": current.epoch.number, "clients": rows, "pending": pending}))
    else:
        print(options.table([["CLIENT", "ROLE", "KEY"], *(list(row.values()) for row in rows)]))
        governance.print_pending(pending)


@app.command()
def key(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The secret key's file.")],
) -> None:
    """Make a client's secret key, or read the one in FILE, and print its public key."""
    from fides_bft.base import crypto
    from fides_bft.cluster import files

    if not file.exists():
        files.write_key(file, crypto.Signer(os.urandom(32)))
    public = files.read_key(file).key.hex()
    print(f"Keep {file} secret, and use it with --key-file {shlex.quote(str(file))}.")
    print("Ask a member to run:")
    print(f"  fides client add NAME {public} --role write --as THEIR-REPLICA")


@app.command()
def add(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A name for the new client.")],
    public_key: Annotated[
        str, typer.Argument(metavar="PUBLIC-KEY", help="From `fides client key`.")
    ],
    role: Annotated[
        str,
        typer.Option(
            metavar="read|write|admin", help="A writer also reads. An admin also backs up."
        ),
    ] = "write",
    cluster: Cluster = HERE,
    members: As = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Approve adding a client, by the public key that `fides client key` printed."""
    import re

    import msgspec

    from fides_bft.cli import governance
    from fides_bft.membership.config_change import ConfigChange
    from fides_bft.membership.epoch import ListedClient

    if not re.fullmatch("[0-9a-fA-F]{64}", public_key):
        rule = "give the 64 hex digits that `fides client key FILE` prints"
        raise typer.BadParameter(rule, param_hint="PUBLIC-KEY")
    listed = {
        "name": options.name(name, "NAME"),
        "key": bytes.fromhex(public_key),
        "role": options.one_of(role, options.ROLES, "--role"),
    }

    async def draft(client: "GovernanceClient") -> "Drafted":
        for party in client.cluster.epoch.parties.values():
            if party.name == name or party.key == listed["key"]:
                raise Rejected(f"{party.name} is listed with that name or key: choose new ones")
        return ConfigChange(add_clients=(msgspec.convert(listed, ListedClient),)), []

    governance.approve(cluster, members, timeout, draft)


@app.command()
def remove(
    names: Annotated[
        list[str], typer.Argument(metavar="NAME...", help="As `fides client list` shows them.")
    ],
    cluster: Cluster = HERE,
    members: As = None,
    timeout: Timeout = limits.TIMEOUT_S,
) -> None:
    """Approve removing clients."""
    from fides_bft.cli import governance
    from fides_bft.membership.config_change import ConfigChange

    async def draft(client: "GovernanceClient") -> "Drafted":
        epoch = client.cluster.epoch
        keys = tuple(governance.listed_key(epoch, name, False) for name in sorted(set(names)))
        return ConfigChange(keys), []

    governance.approve(cluster, members, timeout, draft)
