"""The background load on the private network."""
