"""The paper's experiments, and benchmarks."""
