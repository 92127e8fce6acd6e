"""Tests of the command line, the public API and the report."""
