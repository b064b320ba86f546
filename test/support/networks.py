"""Networks to test with."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.network.family import RodParameters
from prb_net_ros.network.general import GeneralNetwork
from prb_net_ros.network.model import Model

PARAMETERS = RodParameters(
    1.9, 0.1, -2.4, -0.2, 0.1, 0.9, 0.1, 0.1, 0.05, 0.2, 0.05, -0.07, 0.07, 0.3, 0.3, 0.4
)


@cache
def aluminium():
    return Model.load("aluminium_rod")


def some_tracker():
    """A tracker in which no weight, map or offset is trivial."""
    axes = Rotation.from_rotvec([0.3, 0.3, 0.06]).as_matrix()
    return GeneralNetwork.load().tracker(PARAMETERS, 0.04, np.array([0, 0.01, -0.02])).turned(axes)
