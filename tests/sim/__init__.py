"""Tests of the simulator, and of the private network's parts that need no tor."""
