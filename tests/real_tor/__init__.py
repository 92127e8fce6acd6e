"""Tests against real tor processes, on a private network."""
