"""Figures from the simulator, and from a mock of tor."""
