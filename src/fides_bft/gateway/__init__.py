"""A verifying client that serves HTTP and the Redis protocol to one organisation's programs."""
