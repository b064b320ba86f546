"""Rotations, rigid motion and Panda kinematics. Quaternions are x, y, z, w."""
