"""The simulated scanner, which runs the real one's policy on simulated relays."""
