"""The gateway's HTTP side. Start reading at `routes.py`."""
