"""The benchmarks behind `fdtwin bench`."""
