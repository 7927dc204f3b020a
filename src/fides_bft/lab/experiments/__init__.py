"""The paper's experiments: their points, running them, and the report."""
