"""The asyncio driver: a node with real sockets, a real disk and an enclave process."""
