"""What a fit can find, by name, and what is expected of each before the data are seen.

The same tuples hold values, standard deviations and bounds. In the last two, one number may stand
for a whole array.
"""

from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.network.family import HIGHEST, LOWEST, RodParameters

# The delay is searched this far either side of its rough value.
MAX_DELAY_S = 0.12
# A length that the user has measured is within this.
GIVEN_LENGTH_SIGMA_M = 0.003


class RigValues(NamedTuple):
    """What takes recordings to their true frames and times. All zeros says that they are right.

    Attributes:
        mocap_turn_rad: The rotation vector that turns the marker into the robot's frame.
        mocap_shift_m: What is then added to it.
        delay_s: By how much the marker's samples are late.
        mount_m: Where the rod starts, in the frame that the recordings have as their base.
    """

    mocap_turn_rad: Any = np.zeros(3)
    mocap_shift_m: Any = np.zeros(3)
    delay_s: Any = 0.0
    mount_m: Any = np.zeros(3)


class SetUp(NamedTuple):
    """A rod, and how it is held and seen.

    Attributes:
        rod: A member of the family.
        marker_m: The marker's offset from the rod's end, along the end's y and z.
        rod_turn_rad: The rotation vector of the rod in its clamp.
        rig: The errors of the recordings' calibration.
        robot_tilt_rad: The tilt of the robot's frame against gravity, about its x and y.
        middle_fraction: How far along the rod a middle marker is, if there is one.
    """

    rod: RodParameters
    marker_m: Any = np.zeros(2)
    rod_turn_rad: Any = np.zeros(3)
    rig: RigValues = RigValues()
    robot_tilt_rad: Any = np.zeros(2)
    middle_fraction: Any = 0.5


# Standard deviations of the prior, for recordings whose calibration is right.
SIGMAS_WITH_RIG_KNOWN = SetUp(
    rod=RodParameters(
        length_m=0.1,
        log_stiffness=2.0,
        log_damping=1.5,
        anisotropy=1.0,
        log_inertia=0.8,
        drag=0.7,
        clamp_x=0.4,
        clamp_y=0.25,
        clamp_z=0.25,
        bend_y=0.3,
        bend_z=0.3,
        curl_y=0.08,
        curl_z=0.08,
        stiffening=0.3,
        friction=0.4,
        relaxation=0.3,
        taper=0.4,
        handle=0.15,
    ),
    marker_m=0.015,
    # A calibration gives the rod's direction, but not its roll.
    rod_turn_rad=np.array([0.5, 0.08, 0.08]),
    middle_fraction=0.2,
)
# The same for recordings under a rough calibration.
SIGMAS_WITH_RIG_ROUGH = SIGMAS_WITH_RIG_KNOWN._replace(
    rod=SIGMAS_WITH_RIG_KNOWN.rod._replace(length_m=0.2),
    rod_turn_rad=0.5,
    rig=RigValues(mocap_turn_rad=0.3, mocap_shift_m=0.5, delay_s=0.04, mount_m=0.08),
)
# The same that hold every unknown at its start.
ALL_HELD = SetUp(RodParameters(*[0.0] * len(RodParameters._fields)), middle_fraction=0.0)

LOWEST_SET_UP = SetUp(
    LOWEST, -np.inf, -np.inf, RigValues(-np.inf, -np.inf, -MAX_DELAY_S, -np.inf), -np.inf, 0.1
)
HIGHEST_SET_UP = SetUp(
    HIGHEST, np.inf, np.inf, RigValues(np.inf, np.inf, MAX_DELAY_S, np.inf), np.inf, 0.9
)


def prior_mean(rod: RodParameters) -> SetUp:
    """Return a rod of this length, stiffness and section with no complication, rightly seen."""
    return SetUp(RodParameters(rod.length_m, rod.log_stiffness, anisotropy=rod.anisotropy))
