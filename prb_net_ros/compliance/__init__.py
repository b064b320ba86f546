"""An arm that gives way: its tracking error under PD control, with the rod's load on it."""
