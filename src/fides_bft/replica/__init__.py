"""What a replica does with commits. Like `consensus`, it has no I/O, clock or randomness."""
