"""The Redis protocol, for the string commands.

A connection's bytes pass through `wire`, `parsing`, `session` and `batches`, in that order.
`client` drives them, and `table` lists the commands.
"""

from fides_bft.gateway.redis.server import serving

__all__ = ["serving"]
