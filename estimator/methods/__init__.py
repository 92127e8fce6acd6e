"""Estimation methods: array code without I/O."""
