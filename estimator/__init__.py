"""Observations in, capacities out. The modules here are the types that every method and every caller shares."""
