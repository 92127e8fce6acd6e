"""The documents and formulas of Tor's directory specification."""
