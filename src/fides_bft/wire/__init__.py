"""What clients and replicas say to each other, and the checks that both ends make."""
