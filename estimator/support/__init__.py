"""Helpers that know nothing of Tor: array types, compiled loops, threads and progress messages."""
