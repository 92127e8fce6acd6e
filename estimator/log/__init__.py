"""The log of measurements: its records, its reader and writer, and what is collected from it."""
