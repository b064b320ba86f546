"""The arm: its description, kinematics and dynamics, and the plans that move it."""
