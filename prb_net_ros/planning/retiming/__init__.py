"""Retiming a joint plan along its own path, so that the rod arrives at rest."""
