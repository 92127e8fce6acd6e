"""The model's tuned constants. A "fitted" one was chosen on simulated networks, the paper's network and real tor."""

# The prior of the total traffic T, which is centred on USUAL_UTILISATION.
LOAD_SPREAD = 0.6  # Of log(T / spare capacity). It spans 14 to 64% load, around Tor Metrics' 26 to 47%.
IDLE_CHANCE = 0.12  # Fitted, so that neither the idle nor the loaded reading falls out of an interval.
ANY_LOAD_CHANCE = 0.03  # Fitted. More would put overloaded networks into every interval.
# The clients. Errors and scatters are standard deviations of logarithms.
USUAL_DEMAND = 13e3  # A flow's mean in bytes/s, from the paper. Bursty users on real tor also fit it best.
# The prior chance of any other demand. Fitted: real users catch up after a probe, so they yield less than the ratios
# suggest.
ODD_DEMAND_CHANCE = 0.001
MOST_ODDS = 10.0  # T over the spare capacity, beyond which flows must be held back. Fitted.
EXCEPTION_CHANCE = 0.1  # That clients differ from the model in any one way, as by ignoring the weights. A guess.
WAVERING = 0.25  # The scatter of a relay's traffic between two steps. Bursty users on real tor show 0.14 to 0.38.
STEADY_CHANCE = 0.02  # The chance that traffic does not fluctuate at all. Fitted together with IDLE_CHANCE.
LASTING_SCATTER = 0.2  # Of a relay's traffic about its weight's share, until the data show another. A guess.
HOUR_SCATTER = 0.2  # Of an epoch's traffic. A daily swing of 30% has this.
# What a source of T may be off by, however many pairs there are.
STATED_ERROR = 0.1  # Reports, rate limits and --traffic. A guess, for the hour of the day and for cell overhead.
RATIO_ERROR = 0.4  # The ratios m1/m2, which put the paper's underloaded network 1.5 times too high.
RATIO_WORTH = 500  # All ratios share the model's faults, so they count for at most so many. Fitted.
EPOCH_ERROR = 0.01  # Common to an epoch's readings. A simulated first pass differs so much, as it finds its widths.
# A pair's error, and how a capacity changes.
SYSTEMATIC_ERROR = 0.03  # Idle real relays behind slow paths give 0.94 to 1.02 of what their links should.
# The most by which log m1 lies under the log spare capacity, since losing a tenth counts as giving way.
SHORTFALL = 0.6
TOO_LOW_CHANCE, TOO_HIGH_CHANCE = 0.05, 0.002  # Outliers on real tor, where stalls lower rates and little raises them.
OUTLIER_DENSITY = 1 / 6  # An outlier, or a changed capacity, lies anywhere within a factor of 20 either way.
JUMP_CHANCE = 0.001  # At any pair. It is under TOO_HIGH_CHANCE, so that it takes two pairs to show a jump.
DRIFT = 0.0005**2 / 3600  # The variance that a log capacity gains in a second, which is 1.3% in a month. Fitted.
WEIGHT_ERROR = 0.7  # Of capacity over weight, for a relay that was never filled. The usual public relay has 0.4.
# The share of its setting that tor's token bucket delivers as payload, on real tor.
LEAST_DELIVERED, USUALLY_DELIVERED = 0.55, 0.77

# Where a rule applies.
KNOWN_ERROR = 0.35  # The number of flows counts as known if its interval is within a factor of two either way.
CROWDED = 2.0  # What clients want, over the capacity. From here up, they are all held back. Fitted.
COMMON_SHARE = 0.15  # Of the pairs. A noise of 15% makes fewer look as if probe 1 had kept its rate.
LEAST_LIMITS = 30  # With fewer stated rate limits, a handful of relays could move everyone's estimate.
# How many pairs a survey of levels, a fit on a grid, and a calibration read. More would only take longer.
SURVEY_PAIRS, FIT_PAIRS, SAMPLE_PAIRS = 300, 1500, 40_000
