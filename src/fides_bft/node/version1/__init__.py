"""What a node does only under protocol version 1."""
