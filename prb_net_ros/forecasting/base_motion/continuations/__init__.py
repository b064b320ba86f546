"""Hypotheses about the base's future that need no plan. Each file holds one kind."""
