"""What the two benchmarks of the paper's method share."""
