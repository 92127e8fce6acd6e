"""Tests of the estimation methods."""
