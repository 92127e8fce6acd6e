"""Runs the scanner: logs, estimates, publishes, and reports on its health."""
