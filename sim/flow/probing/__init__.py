"""The world as probes meet it: what the relays say, what their clients want, and what a set of circuits gets."""
