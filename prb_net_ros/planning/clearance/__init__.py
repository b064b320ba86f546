"""Keeping the rod clear of the room: the scene, and the distance of a moving rod from it."""
