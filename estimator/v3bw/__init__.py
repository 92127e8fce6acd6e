"""Tor's bandwidth file (bandwidth-file-spec)."""
