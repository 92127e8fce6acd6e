"""Tests that keep the manual true to the code."""
