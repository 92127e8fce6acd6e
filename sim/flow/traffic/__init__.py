"""The simulated clients' flows, and the rates that max-min fairness gives them."""
