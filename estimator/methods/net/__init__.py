"""diprober-net, the network-aware estimator. docs/method.md derives it."""
