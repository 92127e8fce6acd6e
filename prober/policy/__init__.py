"""The scanner's decisions. They use no clock, socket, thread or file, so the simulator runs them too."""
