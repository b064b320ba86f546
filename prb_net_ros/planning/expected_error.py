"""How far from where it is planned to be the tip may be expected, as an RMS distance."""

import math

import numpy as np

from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.compliance.loaded_arm import LoadedArm
from prb_net_ros.compliance.pendulum import pendulum_of
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.network.open_loop_error import open_loop_variance
from prb_net_ros.planning.swing import RodOnArm

# Each radian of tilt adds an error of this fraction of how far gravity can bend the rod.
_ERROR_A_RADIAN = 0.04


def _model_error_m(model: Model, up: Array, speed_m_s: float) -> float:
    """Return the model's error with this vertical in the clamp's frame, at the tip's RMS speed."""
    card = model.card
    pendulum = pendulum_of(model)
    gravity_1_s2 = pendulum.inertia.gravity_1_s2
    sag_m = card.length_m * gravity_1_s2 / (math.hypot(*pendulum.spring_1_s2) + gravity_1_s2)
    tilt_rad = math.acos(min(float(up @ card.envelope.up_in_base), 1.0))
    floor_m2, gain_s2 = open_loop_variance(card, math.inf)
    across_m2 = floor_m2 + gain_s2 * speed_m_s**2
    return math.hypot(math.sqrt(2 * across_m2), _ERROR_A_RADIAN * sag_m * tilt_rad)


def friction_error_m(loaded: LoadedArm | None, joints_rad: Array, tip_m: Array) -> float:
    """Return the tip's error from joints that stop anywhere within ± friction / p."""
    if loaded is None:
        return 0.0
    by_joint_m_rad = LinkFrames.of(loaded.arm, joints_rad).point_velocities(tip_m)
    bands_rad = loaded.arm.friction_n_m / loaded.stiffness_n_m_rad
    return float(np.linalg.norm(bands_rad[:, None] * by_joint_m_rad)) / math.sqrt(3)


def expected_error_m(
    rod: RodOnArm, joints_rad: Array, tip_m: Array, speed_m_s: float = 0.0
) -> float:
    """Return the model's and the arm's error together, near a pose and at the tip's RMS speed."""
    _, rotation = LinkFrames.of(rod.arm, joints_rad).on_flange(rod.mount)
    of_model_m = _model_error_m(rod.model, rotation[2], speed_m_s)
    return math.hypot(of_model_m, friction_error_m(rod.loaded, joints_rad, tip_m))
