"""Measures one relay: its paths, its downloads and their rates."""
