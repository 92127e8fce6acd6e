"""The work behind each command, apart from its options."""
