"""The status page. The gateway renders it, and a few lines of script fetch it again and again."""

from fides_bft.gateway.page.routes import add_routes

__all__ = ["add_routes"]
