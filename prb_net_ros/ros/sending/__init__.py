"""`prb-net send` and `calm`: the only code that commands the robot. No node imports it."""
