"""The write-ahead log and snapshots, over a disk that tests can replace."""
