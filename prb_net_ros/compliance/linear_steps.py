"""Solving M ẍ + D ẋ + K x = f step by step, with dry friction in the joints.

A *state* is a row of x followed by ẋ. The first coordinates of x are the joints' errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from prb_net_ros.geometry.rotations import Array


def _exponentials(matrices: Array) -> Array:
    """Return exp(A) by the (2, 3) Padé approximant, which damps the fast modes of any gains.

    SciPy's `expm` takes a stack of matrices only from version 1.9.
    """
    identity = np.eye(matrices.shape[-1])
    squares = matrices @ matrices
    numerator = identity + 2 / 5 * matrices + squares / 20
    denominator = identity - 3 / 5 * matrices + 3 / 20 * squares - squares @ matrices / 60
    return np.asarray(np.linalg.solve(denominator, numerator))


@dataclass(frozen=True)
class LinearSteps:
    """The solution over each step, for a force that is constant within it.

    The next state is state · transition + force · by_force.

    Attributes:
        transitions: `[step, state, state]`.
        by_force: `[step, coordinate, state]`.
    """

    transitions: Array
    by_force: Array

    @classmethod
    def of(cls, mass: Array, damping: Array, stiffness: Array, step_s: float) -> LinearSteps:
        """Return exp(A step) for A = [[0, I], [−M⁻¹K, −M⁻¹D]], given `[step, x, x]` of each."""
        size = mass.shape[-1]
        system = np.zeros((len(mass), 2 * size, 2 * size))
        system[:, :size, size:] = np.eye(size)
        system[:, size:] = -np.linalg.solve(mass, np.concatenate([stiffness, damping], -1))
        transitions = _exponentials(step_s * system).swapaxes(-1, -2)
        # A constant force moves the equilibrium to K⁻¹ f, and the state decays towards that.
        approach = (np.eye(2 * size) - transitions)[:, :size]
        return cls(transitions, np.linalg.solve(stiffness, approach))

    def __getitem__(self, index: Array) -> LinearSteps:
        return LinearSteps(self.transitions[index], self.by_force[index])

    def run(self, forces: Array, commanded_rad: Array, start: Array, friction_n_m: Array) -> Array:
        """Return the states, `[step + 1, candidate, state]`.

        Dry friction is the torque that would hold each joint still over a step, up to its limit.

        Args:
            forces: f, `[step, candidate, coordinate]`.
            commanded_rad: How far the command moves in each step, `[step, candidate, joint]`.
            start: The first state.
            friction_n_m: Each joint's limit.
        """
        joints = slice(0, len(friction_n_m))
        least_n_m = -friction_n_m
        pushes = forces @ self.by_force
        by_torque = self.by_force[:, joints]
        # The torque that turns each joint by a radian within a step.
        holding_n_m_rad = 1 / by_torque.diagonal(0, 1, 2)
        states = np.empty((len(forces) + 1, *pushes.shape[1:]))
        states[0] = start
        torques_n_m = np.zeros_like(commanded_rad[0])
        for step, state in enumerate(states[:-1]):
            free = state.dot(self.transitions[step]) + pushes[step]
            # The joints push on each other, so the search starts from the last step's friction.
            change = free + torques_n_m.dot(by_torque[step]) - state
            moved_rad = change[:, joints] + commanded_rad[step]
            torques_n_m -= holding_n_m_rad[step] * moved_rad
            torques_n_m = np.minimum(np.maximum(torques_n_m, least_n_m), friction_n_m)
            states[step + 1] = free + torques_n_m.dot(by_torque[step])
        return states
