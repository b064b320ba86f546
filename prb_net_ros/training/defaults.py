"""Steps and learning rates. The help texts show them, also where JAX is not installed."""

# Steps and peak learning rate.
TRACKER_SCHEDULE = 3_000, 0.0012
PAPER_SCHEDULE = 4_000, 0.005
GENERAL_SCHEDULE = 40_000, 0.002
GENERAL_BATCHES = 320
