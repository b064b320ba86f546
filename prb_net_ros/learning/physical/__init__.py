"""The physical rod: its description, its simulation and its identification."""
