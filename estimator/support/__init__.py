"""Helpers that know nothing of Tor: arrays, threads and progress messages."""
