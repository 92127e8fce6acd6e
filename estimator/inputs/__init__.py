"""Turns the inputs that a user names into measurements, or into true capacities."""
