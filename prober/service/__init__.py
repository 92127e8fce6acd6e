"""Runs the scanner: schedules the relays, publishes, and reports on its health."""
