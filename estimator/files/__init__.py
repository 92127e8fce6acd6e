"""Opens files of any kind within limits, however they were packed or encoded. Locks and writes them too."""
