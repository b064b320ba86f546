from functools import partial

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from prb_net_ros.common.errors import MessageError
from prb_net_ros.geometry import poses
from prb_net_ros.messages import families
from prb_net_ros.messages.decoder import Decoder
from prb_net_ros.settings import Rig
from support.bags import POSE, blank, set_pose, store_with

FLANGE = (0.3, 0.1, 0.5, *Rotation.from_rotvec([2.0, 0.3, -0.4]).as_quat())
HAND = (0.0, 0.0, 0.1034, *Rotation.from_euler("z", -np.pi / 4).as_quat())


def decoder(role, store, type_name, **rig):
    plain = partial(store.deserialize_cdr, typename=type_name)
    return Decoder(role, type_name, Rig(**rig), plain, store.fielddefs)


def matrix(pose):
    return np.block(
        [[Rotation.from_quat(pose[3:]).as_matrix(), np.c_[list(pose[:3])]], [np.eye(4)[3]]]
    )


@pytest.mark.parametrize("family", [name for name in families.LAYOUTS if name.startswith("franka")])
@pytest.mark.parametrize("frame", ["flange", "end_effector"])
def test_franka_states_give_the_chosen_frame_and_the_stop(family, frame):
    store, type_name = store_with(families.LAYOUTS[family]), list(families.LAYOUTS[family])[-1]
    state, hand = blank(store, type_name), matrix(FLANGE) @ matrix(HAND)
    if hasattr(state, "q"):
        state.o_t_ee, state.f_t_ee = hand.ravel(order="F"), matrix(HAND).ravel(order="F")
    else:
        set_pose(state.o_t_ee.pose, poses.compose(FLANGE, HAND))
        set_pose(state.f_t_ee.pose, HAND)
    decode = decoder("robot", store, type_name, robot_frame=frame)
    for state.robot_mode in range(7):
        raw = bytes(store.serialize_cdr(state, type_name))
        assert decode(raw) == decode.plain(raw)
        assert decode(raw).stopped == (state.robot_mode in (4, 5))
    expected = hand if frame == "end_effector" else matrix(FLANGE)
    np.testing.assert_allclose(matrix(decode(raw).pose), expected, atol=1e-12)


def test_an_unknown_encoding_takes_the_plain_path():
    store = store_with({})
    message, decode = blank(store, POSE), decoder("tip", store, POSE)
    set_pose(message.pose, (1.0, 2.0, 3.0))
    for little_endian in (True, False):
        assert decode(
            bytes(store.serialize_cdr(message, POSE, little_endian=little_endian))
        ).position == (1, 2, 3)
    with pytest.raises(MessageError, match="not the geometry_msgs"):
        decode(b"\x00\x01\x00\x00junk")


def test_markers_are_found_by_name_or_index_as_the_list_changes():
    store, type_name = store_with(families.LAYOUTS["mocap4r2_msgs"]), "mocap4r2_msgs/msg/Markers"

    def raw(*indices):
        message = blank(store, type_name)
        for index in indices:
            message.markers.append(marker := blank(store, "mocap4r2_msgs/msg/Marker"))
            marker.marker_index, marker.translation.x = index, float(index)
            marker.marker_name = f"m{index}" * named
        return bytes(store.serialize_cdr(message, type_name))

    for named, choice in ((True, {"tip_name": "m2"}), (False, {"tip_index": 2})):  # noqa: B007
        decode = decoder("tip", store, type_name, **choice)
        found = [decode(raw(*order)).position for order in ((1, 2), (2, 1), (1, 3), (2,), (1, 2))]
        assert found == [(2, 0, 0), (2, 0, 0), None, (2, 0, 0), (2, 0, 0)]
    with pytest.raises(MessageError, match="one of: index 1, index 2"):
        decoder("tip", store, type_name)(raw(1, 2))


def test_other_frames_on_tf_are_not_an_occlusion():
    store, type_name = store_with({}), "tf2_msgs/msg/TFMessage"
    message = store.types[type_name]([blank(store, "geometry_msgs/msg/TransformStamped")])
    assert (
        decoder("tip", store, type_name, tip_name="rod")(
            bytes(store.serialize_cdr(message, type_name))
        )
        is None
    )
