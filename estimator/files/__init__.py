"""Files and values as people save and type them. Nothing here knows what a measurement is."""
