"""The flow-level simulator: the paper's Algorithm 1."""
