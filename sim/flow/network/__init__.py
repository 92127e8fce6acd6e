"""The simulated relays and their consensus weights."""
