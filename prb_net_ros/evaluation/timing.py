"""Timing calls on a machine that also does other things."""

import timeit
from collections.abc import Callable

import numpy as np

# A round is long against the clock's resolution, and short against the machine's busy spells.
_ROUND_S = 0.04


def interleaved(calls: dict[str, Callable[[], object]], rounds: int = 15) -> dict[str, float]:
    """Median seconds per call. The calls take turns, so a slow spell does not skew their ratios."""
    counts = {}
    for name, call in calls.items():
        call()
        counts[name] = max(1, int(_ROUND_S / timeit.timeit(call, number=1)))
    times_s = []
    for _ in range(rounds):
        one_round_s = []
        for call_name, repeats in counts.items():
            one_round_s.append(timeit.timeit(calls[call_name], number=repeats) / repeats)
        times_s.append(one_round_s)
    return dict(zip(calls, np.median(times_s, axis=0).tolist(), strict=True))


def seconds_per_call(call: Callable[[], object], rounds: int = 5) -> float:
    """Return the time that one call takes."""
    return interleaved({"": call}, rounds)[""]
