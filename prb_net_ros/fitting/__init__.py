"""Fitting the general network to one rod, without JAX."""
