"""Hypotheses about the base's future that need no plan.

`damped` and `stopping` are fixed rules. `ensemble` learns, and the other files are its parts.
"""
