"""Opens files of any kind within limits, however they were packed or encoded, and writes them atomically."""
