"""What the tip is asked to do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.rotations import Array

POSITION = 0
VELOCITY = 1
# A task that holds throughout a span of time has a row this often.
ROW_S = 0.04


class Task(NamedTuple):
    """The tip's position or velocity at some times. It costs Σ |weight · (actual − wanted)|².

    A weight is the square root of the time that its row stands for, so the cost is in m² s. For a
    velocity, it is also multiplied by the time that turns an error of speed into one of position.

    Attributes:
        order: `POSITION` or `VELOCITY`.
        times_s: Shape (row,), from the motion's start.
        wanted: `[row, xyz]`, in the robot's frame.
        weights: Shape (row,).
    """

    order: int
    times_s: Array
    wanted: Array
    weights: Array

    @classmethod
    def be_still(cls, first_s: float, last_s: float, weight_s: float) -> Task:
        """Return the task of not moving. A speed v costs as much as an error of v · weight."""
        times_s = np.arange(first_s, last_s, ROW_S)
        weights = np.full(len(times_s), weight_s * np.sqrt(ROW_S))
        return cls(VELOCITY, times_s, np.zeros((len(times_s), 3)), weights)

    def during(self, first_s: float, last_s: float) -> Task:
        """Return the rows of that span."""
        rows = slice(*self.times_s.searchsorted([first_s, last_s]))
        return Task(self.order, self.times_s[rows], self.wanted[rows], self.weights[rows])
