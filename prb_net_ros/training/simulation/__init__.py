"""The analytic chain: its description, simulation and identification. Needs JAX."""
