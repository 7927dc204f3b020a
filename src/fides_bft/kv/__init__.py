"""A replicated key-value store."""

from fides_bft.kv.client import AsyncClient, Client

__all__ = ["AsyncClient", "Client"]
