"""A private Tor network whose relays have known capacities."""
