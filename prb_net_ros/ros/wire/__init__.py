"""Writing messages quickly."""
