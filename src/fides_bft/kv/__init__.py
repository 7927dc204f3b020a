"""A replicated key-value store."""

from fides_bft.kv.client import AsyncClient, Client
from fides_bft.kv.commands import Change
from fides_bft.kv.watch import AsyncWatch, Watch

__all__ = ["AsyncClient", "AsyncWatch", "Change", "Client", "Watch"]
