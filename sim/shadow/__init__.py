"""Puts the scanner into a Shadow experiment that tornettools generated. Nothing here runs Shadow."""
