"""Reproduces the paper's experiments and figures."""
