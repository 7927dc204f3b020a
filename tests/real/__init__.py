"""Tests with real processes, sockets and files. All their traffic stays on loopback."""
