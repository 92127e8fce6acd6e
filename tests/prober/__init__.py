"""Tests of the scanner, on mocks."""
