"""Two commands measure every figure in the manual, and write it there. See docs/benchmarks.md."""
