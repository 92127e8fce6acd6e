"""Defences against relays that cheat. They stand outside the model, and can only lower its estimates."""
