"""Motions that make the tip do something: follow a path, strike a point, or stop swinging."""
