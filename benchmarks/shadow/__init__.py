"""The manual's figures from Shadow: real tor at real speeds, under tgen's users."""
