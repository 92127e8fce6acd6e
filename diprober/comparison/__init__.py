"""Scanners side by side, for `compare` and the report."""
