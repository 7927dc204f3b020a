"""The files that describe a cluster, and the founding of a new one."""
