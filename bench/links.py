"""The kernel's count of the bytes that TCP connections have carried."""

import re
import subprocess
from collections.abc import Collection

import psutil

from bench.common import BenchError

Link = tuple[int, int]
"""One direction of a loopback connection: the sender's port and the receiver's."""

_SOCKET = re.compile(r":(\d+)\s+\S+:(\d+)\s.*?\bbytes_acked:(\d+)")


def of_process(pid: int | None = None) -> set[Link]:
    return {
        (connection.laddr.port, connection.raddr.port)
        for connection in psutil.Process(pid).net_connections("tcp4")
        if connection.status == psutil.CONN_ESTABLISHED
    }


def sent_bytes(ports: Collection[int]) -> dict[Link, int]:
    """For each link to or from one of these ports."""
    wanted = " or ".join(f"{end} = :{port}" for port in ports for end in ("sport", "dport"))
    command = ["ss", "--tcp", "--info", "--numeric", "--oneline", "state", "established", wanted]
    try:
        return parse(subprocess.check_output(command, text=True))
    except FileNotFoundError:
        raise BenchError("counting bytes needs `ss`: apt-get install iproute2") from None


def parse(listing: str) -> dict[Link, int]:
    return {(int(ours), int(theirs)): int(sent) for ours, theirs, sent in _SOCKET.findall(listing)}
