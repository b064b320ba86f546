"""Hypotheses about the future motion of the rod's base, and the choice between them."""
