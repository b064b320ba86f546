"""Which part of the robot a calibration's mount refers to."""

from dataclasses import replace

from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.settings import POSE_TOPIC, Rig


def with_frame_of_take(rig: Rig, streams: Streams) -> tuple[Rig, list[str]]:
    """Return the rig with the robot.frame that this take's poses are in, and notes for a report.

    Joints give the flange. A bare pose may be the flange's, the Hand's or a tool's.
    """
    topic = streams.topics["robot"].name
    if streams.has_joints and rig.robot_frame == POSE_TOPIC:
        note = (
            f"The given rig was found from a pose topic, but {topic} gives the flange. The new "
            "rig's mount.* refers to the flange."
        )
        return replace(rig, robot_frame="flange"), [note]
    if streams.has_joints:
        return rig, []
    note = (
        f"The rig refers to the frame that {topic} carries, which may be the Hand's. Joint plans "
        "and retiming need tool.translation and tool.rotation: that frame's pose in the flange."
    )
    # The flange is only the default, whereas end_effector is the user's word.
    if rig.robot_frame == "flange":
        rig = replace(rig, robot_frame=POSE_TOPIC)
    return rig, [note]
