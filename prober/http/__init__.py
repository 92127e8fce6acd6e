"""Both ends of a probe's download: the client, the destinations, and our own destination server."""
