"""Clients for any state machine."""

from fides_bft.client.aio import AsyncClient
from fides_bft.client.blocking import Client

__all__ = ["AsyncClient", "Client"]
