"""The flow-level simulator, and the private network of real tor processes."""
