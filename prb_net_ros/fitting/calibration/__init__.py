"""Extrinsic calibration: the mocap's frame and delay, and the rod's mount."""
