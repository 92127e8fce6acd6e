"""Measures relays through real tor."""
