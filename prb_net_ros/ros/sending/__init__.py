"""`prb-net send`: the only code that commands the robot. No node imports it."""
