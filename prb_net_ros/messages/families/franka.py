"""Franka's state message: flat or nested, from the Panda forks, franka_ros2 and franka_ros."""

from functools import lru_cache
from typing import Any

from prb_net_ros.arm.franka import JOINT_COUNT
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.messages import samples
from prb_net_ros.messages.samples import HEADER, Family, Picked, RobotSample, definition
from prb_net_ros.settings import Rig

# Values of libfranka's `RobotMode`.
_REFLEX = 4
_USER_STOPPED = 5
_CARTESIAN = "cartesian_motion_generator"
_JOINT = "joint_motion_generator"
_ERRORS = f"""
joint_position_limits_violation cartesian_position_limits_violation
self_collision_avoidance_violation joint_velocity_violation cartesian_velocity_violation
force_control_safety_violation joint_reflex cartesian_reflex max_goal_pose_deviation_violation
max_path_pose_deviation_violation cartesian_velocity_profile_safety_violation
joint_position_motion_generator_start_pose_invalid {_JOINT}_position_limits_violation
{_JOINT}_velocity_limits_violation {_JOINT}_velocity_discontinuity
{_JOINT}_acceleration_discontinuity cartesian_position_motion_generator_start_pose_invalid
{_CARTESIAN}_elbow_limit_violation {_CARTESIAN}_velocity_limits_violation
{_CARTESIAN}_velocity_discontinuity {_CARTESIAN}_acceleration_discontinuity
{_CARTESIAN}_elbow_sign_inconsistent {_CARTESIAN}_start_elbow_invalid
{_CARTESIAN}_joint_position_limits_violation {_CARTESIAN}_joint_velocity_limits_violation
{_CARTESIAN}_joint_velocity_discontinuity {_CARTESIAN}_joint_acceleration_discontinuity
cartesian_position_motion_generator_invalid_frame
force_controller_desired_force_tolerance_violation controller_torque_discontinuity
start_elbow_sign_inconsistent communication_constraints_violation power_limit_violation
joint_p2p_insufficient_torque_for_planning tau_j_range_violation instability_detected
"""
_FORK_ERRORS = """
joint_move_in_wrong_direction cartesian_spline_motion_generator_violation
joint_via_motion_generator_planning_joint_limit_violation
base_acceleration_initialization_timeout base_acceleration_invalid_reading
"""


_TAIL = (
    "float64 time control_command_success_rate",
    "uint8 robot_mode",
    "Errors current_errors last_motion_errors",
)


def _inertia(part: str) -> tuple[str, ...]:
    return f"float64 m_{part}", f"float64[3] f_x_c{part}", f"float64[9] i_{part}"


def _flat_state(fork: bool) -> str:
    fork_acceleration = "o_ddp_o" if fork else ""
    fork_frames = "f_t_ne ne_t_ee" if fork else ""
    return definition(
        HEADER,
        "float64[6] cartesian_collision cartesian_contact",
        "float64[7] q q_d dq dq_d ddq_d theta dtheta tau_j dtau_j tau_j_d",
        "float64[6] k_f_ext_hat_k",
        "float64[2] elbow elbow_d elbow_c delbow_c ddelbow_c",
        "float64[7] joint_collision joint_contact",
        "float64[6] o_f_ext_hat_k o_dp_ee_d",
        f"float64[3] {fork_acceleration}",
        "float64[6] o_dp_ee_c o_ddp_ee_c",
        "float64[7] tau_ext_hat_filtered",
        *_inertia("ee"),
        *_inertia("load"),
        *_inertia("total"),
        f"float64[16] o_t_ee o_t_ee_d o_t_ee_c f_t_ee {fork_frames} ee_t_k",
        *_TAIL,
    )


_NESTED_STATE = {
    "franka_msgs/msg/Errors": definition(f"bool {_ERRORS}"),
    "franka_msgs/msg/CollisionIndicators": definition(
        "geometry_msgs/Vector3 is_cartesian_linear_collision is_cartesian_angular_collision"
        " is_cartesian_linear_contact is_cartesian_angular_contact",
        "float64[7] is_joint_collision is_joint_contact",
    ),
    "franka_msgs/msg/Elbow": definition(
        "float64[2] position desired_position commanded_position commanded_velocity"
        " commanded_acceleration"
    ),
    "franka_msgs/msg/FrankaRobotState": definition(
        HEADER,
        "CollisionIndicators collision_indicators",
        "sensor_msgs/JointState measured_joint_state desired_joint_state"
        " measured_joint_motor_state",
        "float64[7] ddq_d dtau_j",
        "sensor_msgs/JointState tau_ext_hat_filtered",
        "Elbow elbow",
        "geometry_msgs/WrenchStamped k_f_ext_hat_k o_f_ext_hat_k",
        "geometry_msgs/InertiaStamped inertia_ee inertia_load inertia_total",
        "geometry_msgs/PoseStamped o_t_ee o_t_ee_d o_t_ee_c f_t_ee ee_t_k",
        "geometry_msgs/TwistStamped o_dp_ee_d o_dp_ee_c",
        "geometry_msgs/AccelStamped o_ddp_ee_c",
        *_TAIL,
    ),
}


# Those with strings come before the flat one of the same name: foreign bytes cannot pass for them.
_LAYOUTS = {
    "franka_fork": {
        "franka_msgs/msg/Errors": definition(f"bool {_ERRORS} {_FORK_ERRORS}"),
        "franka_msgs/msg/FrankaState": _flat_state(fork=True),
    },
    "franka_nested": _NESTED_STATE,
    "franka_accelerometers": {
        **_NESTED_STATE,
        "franka_msgs/msg/FrankaRobotState": _NESTED_STATE["franka_msgs/msg/FrankaRobotState"]
        + definition("geometry_msgs/Vector3Stamped[6] accelerometer_top accelerometer_bottom"),
    },
    "franka_flat": {
        "franka_msgs/msg/Errors": definition(f"bool {_ERRORS}"),
        "franka_msgs/msg/FrankaRobotState": _flat_state(fork=False),
    },
}


def _as_pose(values: Floats) -> Floats:
    """Return xyz xyzw, from either that or a 4×4 array."""
    if len(values) == 16:
        return poses.from_column_major(values)
    return values


@lru_cache(maxsize=4)
def _tool_and_inverse(values: Floats) -> tuple[Floats, Floats]:
    tool = _as_pose(values)
    if not poses.is_valid(tool):
        tool = poses.IDENTITY  # Simulated drivers leave it unset.
    return tool, poses.inverse(tool)


def _pick(message: Any, rig: Rig) -> Picked:
    # ROS 1 spells the fields in capitals.
    ros_1 = hasattr(message, "O_T_EE")
    if ros_1:
        hand = message.O_T_EE
        tool = message.F_T_EE
    else:
        hand = message.o_t_ee
        tool = message.f_t_ee
    if hasattr(hand, "pose"):
        # Entries 0 to 6 are this arm's joints, whatever their names say.
        state = message.measured_joint_state
        header = hand.header
        hand = samples.pose_of(hand.pose)
        tool = samples.pose_of(tool.pose)
        angles = state.position[:JOINT_COUNT]
        rates = state.velocity[:JOINT_COUNT]
        torques = [] if rig.has_marker else state.effort[:JOINT_COUNT]
    else:
        header = message.header
        angles = message.q
        rates = message.dq
        torque_field = "tau_J" if ros_1 else "tau_j"
        torques = [] if rig.has_marker else getattr(message, torque_field)
    frame_id = samples.frame_name(header.frame_id)

    def make(
        stamp: Floats, mode: Floats, hand: Floats, tool: Floats, q: Floats, dq: Floats, tau: Floats
    ) -> RobotSample:
        pose = _as_pose(hand)
        tool, back = _tool_and_inverse(tool)
        if rig.robot_frame != "end_effector":
            pose = poses.compose(pose, back)
            tool = poses.IDENTITY
        joints = samples.joint_values(q, dq, JOINT_COUNT) if any(q) else None
        return RobotSample(
            stamp_ns=samples.to_ns(stamp),
            frame_id=frame_id,
            pose=pose,
            joints=joints,
            tool=tool,
            stopped=mode[0] in (_REFLEX, _USER_STOPPED),
            torques=tau,
        )

    groups = [samples.stamp_of(message), [message.robot_mode], hand, tool, angles, rates, torques]
    return Picked(groups, make)


FAMILY = Family(robot={"FrankaState": _pick, "FrankaRobotState": _pick}, layouts=_LAYOUTS)
