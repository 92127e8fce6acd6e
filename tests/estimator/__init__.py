"""Tests of reading and writing the estimator's files."""
