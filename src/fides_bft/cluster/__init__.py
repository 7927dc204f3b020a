"""The files that describe a cluster: `cluster.toml`, `replica.toml`, `plan.toml` and keys."""
