"""The files that DiProber reads and writes."""
