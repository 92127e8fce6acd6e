"""diprober-net. docs/method.md is its specification, and each function names the formula that it computes.

A relay's capacity is what the probes got plus what its clients kept meanwhile. Three stages lead from pairs to that:

    usual_traffic    what the relay's clients take while no probe runs
    kept_traffic     how much of that they kept during the probe, which turns each pair into a reading
    belief           a filter over the relay's readings

`total_traffic` and `flows` stand in for traffic figures where there are none. `calibration` fits the few numbers that
all relays share, and `capacities` adds the intervals. `method` joins them with the defences against cheating.
"""
