"""What a replica does only under protocol version 1. `wire.version1` says how that differs."""
