"""Scores, plots and benchmarks of exported models."""
