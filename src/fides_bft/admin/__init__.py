"""Making replicas: founding or joining a cluster, restoring a backup, and running one locally."""
