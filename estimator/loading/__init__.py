"""Turns the inputs that a user names into Measurements, and keeps outputs from overwriting them."""
