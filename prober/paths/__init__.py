"""Chooses and books the relays of each measurement's circuits."""
