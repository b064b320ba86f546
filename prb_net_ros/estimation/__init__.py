"""Causal estimation from stamped, imperfect samples."""
