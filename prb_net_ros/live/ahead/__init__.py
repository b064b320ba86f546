"""Where the base is going: plans, and continuations where there is none."""
