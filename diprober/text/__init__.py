"""Puts estimates into words and tables, for the terminal and the report alike."""
