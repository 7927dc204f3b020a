"""Replicated objects: state machines whose encoding, snapshots and clients come from a class."""

from fides_bft.objects.methods import command, query
from fides_bft.objects.proxies import AsyncProxy
from fides_bft.objects.replicated import Replicated

__all__ = ["AsyncProxy", "Replicated", "command", "query"]
