"""Operators' clients: backups, reconfiguration and status."""
