"""Looking back on a recording: what was forecast, what the tip did, and what went wrong."""
