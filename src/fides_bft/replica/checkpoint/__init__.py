"""Making certified snapshots, and fetching one when the log no longer reaches back."""
