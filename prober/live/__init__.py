"""Carries out the core's decisions through real tor.

driver              the loop of one epoch; begin reading here
routes, helpers     which other relays a visit's circuits use
attempts            a visit's thread, and who is to blame if it fails
probes, circuits    its steps, circuits and downloads
scanner_limits      whether our own side was full during a step
destination_watch   whether a result is the destination's fault
exclusions          the relays whose owners asked to be spared
pausing             giving way to `diprober measure`
resources           what all visits share
"""
