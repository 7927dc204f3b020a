"""What drives a real cluster in the experiments, the benchmarks and the soak tests."""
