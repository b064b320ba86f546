"""Definitions of the drivers' message types, for bags that carry none (Humble's SQLite)."""

_CARTESIAN, _JOINT = "cartesian_motion_generator", "joint_motion_generator"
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


def _fields(*groups: str) -> str:
    """From groups of one type and its field names."""
    split = [group.split() for group in groups]
    return "".join(f"{kind} {name}\n" for kind, *names in split for name in names)


_HEADER = "std_msgs/Header header"
_TAIL = (
    "float64 time control_command_success_rate",
    "uint8 robot_mode",
    "Errors current_errors last_motion_errors",
)


def _flat_state(fork: bool) -> str:
    return _fields(
        _HEADER,
        "float64[6] cartesian_collision cartesian_contact",
        "float64[7] q q_d dq dq_d ddq_d theta dtheta tau_j dtau_j tau_j_d",
        "float64[6] k_f_ext_hat_k",
        "float64[2] elbow elbow_d elbow_c delbow_c ddelbow_c",
        "float64[7] joint_collision joint_contact",
        "float64[6] o_f_ext_hat_k o_dp_ee_d",
        "float64[3]" + " o_ddp_o" * fork,
        "float64[6] o_dp_ee_c o_ddp_ee_c",
        "float64[7] tau_ext_hat_filtered",
        *(
            field
            for part in ("ee", "load", "total")
            for field in (f"float64 m_{part}", f"float64[3] f_x_c{part}", f"float64[9] i_{part}")
        ),
        "float64[16] o_t_ee o_t_ee_d o_t_ee_c f_t_ee" + " f_t_ne ne_t_ee" * fork + " ee_t_k",
        *_TAIL,
    )


_NESTED_STATE = {
    "franka_msgs/msg/Errors": _fields(f"bool {_ERRORS}"),
    "franka_msgs/msg/CollisionIndicators": _fields(
        "geometry_msgs/Vector3 is_cartesian_linear_collision is_cartesian_angular_collision"
        " is_cartesian_linear_contact is_cartesian_angular_contact",
        "float64[7] is_joint_collision is_joint_contact",
    ),
    "franka_msgs/msg/Elbow": _fields(
        "float64[2] position desired_position commanded_position commanded_velocity"
        " commanded_acceleration"
    ),
    "franka_msgs/msg/FrankaRobotState": _fields(
        _HEADER,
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


def _mocap4ros2(package: str) -> dict[str, str]:
    return {
        f"{package}/msg/Marker": _fields(
            "int8 id_type",
            "int32 marker_index",
            "string marker_name",
            "geometry_msgs/Point translation",
        ),
        f"{package}/msg/Markers": _fields(_HEADER, "uint32 frame_number", "Marker[] markers"),
        f"{package}/msg/RigidBody": _fields(
            "string rigid_body_name", "Marker[] markers", "geometry_msgs/Pose pose"
        ),
        f"{package}/msg/RigidBodies": _fields(
            _HEADER, "uint32 frame_number", "RigidBody[] rigidbodies"
        ),
    }


# Sets of definitions that belong together. Several define the same name differently; those
# with strings come first, as foreign bytes cannot pass for them.
FAMILIES: dict[str, dict[str, str]] = {
    "franka_fork": {
        "franka_msgs/msg/Errors": _fields(f"bool {_ERRORS} {_FORK_ERRORS}"),
        "franka_msgs/msg/FrankaState": _flat_state(fork=True),
    },
    "franka_nested": _NESTED_STATE,
    "franka_accelerometers": {
        **_NESTED_STATE,
        "franka_msgs/msg/FrankaRobotState": _NESTED_STATE["franka_msgs/msg/FrankaRobotState"]
        + _fields("geometry_msgs/Vector3Stamped[6] accelerometer_top accelerometer_bottom"),
    },
    "franka_flat": {
        "franka_msgs/msg/Errors": _fields(f"bool {_ERRORS}"),
        "franka_msgs/msg/FrankaRobotState": _flat_state(fork=False),
    },
    "mocap": {
        **_mocap4ros2("mocap4r2_msgs"),
        "motion_capture_tracking_interfaces/msg/NamedPose": _fields(
            "string name", "geometry_msgs/Pose pose"
        ),
        "motion_capture_tracking_interfaces/msg/NamedPoseArray": _fields(
            _HEADER, "NamedPose[] poses"
        ),
        "vicon_receiver/msg/Position": _fields(
            "float32 x_trans y_trans z_trans x_rot y_rot z_rot w",
            "string segment_name subject_name",
            "int32 frame_number",
            "string translation_type",
        ),
    },
    "mocap_renamed": _mocap4ros2("mocap_msgs"),
}
