"""Relays that run on this machine, as chutney's do: their control ports, their traffic and their CPU."""
