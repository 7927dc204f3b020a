"""Authenticated, encrypted links, as servers and clients both use them."""
