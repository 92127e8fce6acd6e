"""The scanner's decisions, on a fake clock."""
