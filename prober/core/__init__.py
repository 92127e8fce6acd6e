"""The scanner's decisions: whom to visit, when, how, and what the result means.

Nothing here has a clock, a thread or a socket. A driver tells the core the time and what happened, and carries out
what it decides. `prober/live/` drives it with real tor, and `sim/flow/driver.py` with the simulator.

    scanner        what starts next; begin reading here
    memory         all that the scanner knows, which is a function of the log
    order          which relays come first
    budget, link   when the bytes and our own link allow a visit
    turns          a relay's attempts: their positions, and whether another follows
    expectations   the rate and the width from which an attempt starts
    visit          one attempt, step by step
    widening       which step follows, and what the steps show
    joint          tests for shared links
    network        what a driver tells the core of the relays
    settings       what the operator chose
"""
