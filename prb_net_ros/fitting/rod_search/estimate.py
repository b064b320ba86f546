"""A rod that has been found, and its network."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.estimation.least_squares import Solution
from prb_net_ros.fitting.rod_search.unknowns import MAX_DELAY_S, SetUp
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.family import RodParameters
from prb_net_ros.network.general import LIMP_LOG_STIFFNESS, GeneralNetwork
from prb_net_ros.network.weights import TrackerWeights


@lru_cache(maxsize=1)
def _network(rod: RodParameters, stride: int) -> TrackerWeights:
    """Return the general network for a rod. Half of a Jacobian's columns ask for the same one."""
    network = GeneralNetwork.load(for_limp_rods=bool(rod.log_stiffness < LIMP_LOG_STIFFNESS))
    return network.tracker(rod, stride * STEP_S, np.zeros(3))


class RodEstimate(NamedTuple):
    """One candidate of the search.

    Attributes:
        set_up: The values of all unknowns.
        axes: The rod's axes in the recordings' base frame, before `set_up.rod_turn_rad`.
        residual_m: The mean error of its forecasts, once it has been scored.
        solution: The fit that it came from, with the covariance.
    """

    set_up: SetUp
    axes: Array
    residual_m: float = np.inf
    solution: Solution[SetUp] | None = None

    @property
    def parameters(self) -> RodParameters:
        """The rod."""
        return self.set_up.rod

    @property
    def stride(self) -> int:
        """Dataset rows per step of its network."""
        return int(self.parameters.stride())

    @property
    def has_delay_at_edge(self) -> bool:
        """Whether the delay is at an end of its search, and so was not found."""
        return bool(abs(self.set_up.rig.delay_s) > MAX_DELAY_S - 2 * STEP_S)

    @property
    def rod_axes(self) -> Array:
        """The rod's frame in the recordings' base frame."""
        return np.asarray(self.axes @ Rotation.from_rotvec(self.set_up.rod_turn_rad).as_matrix())

    def with_rod(self, **changes: float) -> "RodEstimate":
        """Return the estimate with these of the rod's parameters changed."""
        rod = self.parameters._replace(**changes)
        return self._replace(set_up=self.set_up._replace(rod=rod))

    def tracker(self, stride: int | None = None) -> TrackerWeights:
        """Return the general network for this rod, at its own stride or another."""
        net = _network(self.parameters, stride or self.stride)
        marker_m = np.append(0.0, self.set_up.marker_m)
        return net._replace(marker_m=marker_m).turned(self.rod_axes)
