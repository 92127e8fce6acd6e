"""Benchmarks on the private network of real tor processes."""
