"""Numbers, times, units and settings as people type them."""
