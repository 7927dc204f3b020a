"""What `record.py` runs on the release. It uses the release's names, and today's need not match."""
