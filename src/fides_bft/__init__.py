"""Byzantine fault-tolerant replication for Python.

The names below, and those of `fides_bft.kv` and `fides_bft.testing`, are the public API. Other
modules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fides_bft.application import Context, DurableStateMachine, StateMachine
    from fides_bft.client import AsyncClient, Client
    from fides_bft.errors import (
        ApplicationError,
        ConfigError,
        FellBehind,
        FidesError,
        OutcomeUnknown,
        Rejected,
    )
    from fides_bft.objects import AsyncProxy, Replicated, command, query

__all__ = [
    "ApplicationError",
    "AsyncClient",
    "AsyncProxy",
    "Client",
    "ConfigError",
    "Context",
    "DurableStateMachine",
    "FellBehind",
    "FidesError",
    "OutcomeUnknown",
    "Rejected",
    "Replicated",
    "StateMachine",
    "command",
    "query",
]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that the enclave's process holds no code but its own.
    if name in __all__:
        for module in ("errors", "application", "client", "objects"):
            if found := getattr(import_module(f"fides_bft.{module}"), name, None):
                return found
    raise AttributeError(f"module 'fides_bft' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
