"""Simulation, identification, training and export. Needs the `train` extra."""
