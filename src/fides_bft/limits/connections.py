"""What a process lets in. No other party needs the same values."""

CLIENT_LINKS = 512
STRANGERS = 128
"""Clients' links, and links yet to say hello. With the peers' they fit in 1,024 open files."""
