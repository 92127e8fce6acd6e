"""Starts tor clients, drives them, and reads the directory from them."""
