"""Carries out one measurement, a pair or a joint test, from building its circuits to its log record."""
