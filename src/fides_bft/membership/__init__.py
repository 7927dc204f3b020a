"""Who is in a cluster, epoch by epoch, and how anyone can check that. Pure types."""
