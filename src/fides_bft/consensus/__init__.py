"""The paper's protocol, with no I/O, clock or randomness. Start reading at `core`."""
