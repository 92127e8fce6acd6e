"""Observations in, capacities out."""
