"""Against automatic differentiation of the same forecast, written again in JAX."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros import Plan, PlanError, Predictor
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.fitting.packaging import as_model
from prb_net_ros.network._onnx.tracker_graph import tracker_graph
from support.motions import HOME_RAD, MOUNT
from support.networks import some_tracker

WAYPOINTS_S, KNOTS_S = np.arange(1, 6) * 0.2, np.arange(26) * 0.04
STEP_S = 0.004 + 1e-10
START = np.array(PANDA.flange_pose(HOME_RAD))


@pytest.fixture(scope="module")
def predictor(model):
    """At rest, with the newest sample at one of the network's steps."""
    made = Predictor(model=as_model(tracker_graph(some_tracker()), replace(model.card), ""))
    made.settings = replace(made.settings, mount_translation=MOUNT[:3], mount_rotation=MOUNT[3:])
    made.reset()
    for row in range(500):
        made.add_robot(row * STEP_S, START, joints=HOME_RAD)
        made.add_tip(row * STEP_S, (1.5, 0.0, -0.75))
        if row > 400 and abs(made._estimate.observer.time_s - row * STEP_S) < 1e-6:
            return made
    raise AssertionError


@pytest.mark.parametrize("in_joints", [False, True])
def test_within_two_percent_of_automatic_differentiation(in_joints, predictor):
    jax = pytest.importorskip("jax", reason="needs the train extra")
    from jax.scipy.spatial.transform import Rotation as Turn

    from prb_net_ros.training.networks.tracker import Tracker

    jnp, frame, start = jax.numpy, some_tracker(), HOME_RAD if in_joints else START
    values = start + np.random.default_rng(0).normal(0, 0.04, (5, 7))
    if not in_joints:
        values[:, 3:] = Rotation.from_quat(values[:, 3:]).as_quat()
    basis = CubicSpline([0, *WAYPOINTS_S], np.eye(6), bc_type="clamped")
    hidden, net = predictor._estimate.observer._state.values[0], Tracker(frame)

    def flange(angles):
        """The links' frames, one after the other."""
        place = jnp.zeros(3)
        turn = Turn.identity()
        for link, angle in zip(PANDA.links, angles, strict=True):
            place += turn.as_matrix() @ jnp.array(link.origin[:3])
            turn = turn * Turn.from_quat(jnp.array(link.origin[3:]))
            about_axis = jnp.append(jnp.sin(angle / 2) * jnp.array(link.axis), jnp.cos(angle / 2))
            turn = turn * Turn.from_quat(about_axis)
        place += turn.as_matrix() @ jnp.array(PANDA.flange[:3])
        turn = turn * Turn.from_quat(jnp.array(PANDA.flange[3:]))
        return jnp.concatenate([place, turn.as_quat()])

    def base(curve):
        pose = jax.vmap(flange)(curve) if in_joints else curve
        turn = Turn.from_quat(pose[:, 3:])
        return pose[:, :3] + turn.as_matrix() @ jnp.array(MOUNT[:3]), (
            turn * Turn.from_quat(jnp.array(MOUNT[3:]))
        ).as_matrix()

    def tips(stencil):
        moved = values + stencil if in_joints else None
        if not in_joints:
            x, y, z = stencil[:, 3:].T / 2
            i, j, k, r = values[:, 3:].T
            turned = jnp.stack(
                [
                    x * r + y * k - z * j,
                    y * r + z * i - x * k,
                    z * r + x * j - y * i,
                    -x * i - y * j - z * k,
                ],
                -1,
            )
            moved = values + jnp.hstack([stencil[:, :3], turned])
        points = jnp.vstack([start, moved])
        (place, axes), (speed, turning) = jax.jvp(
            base, (basis(KNOTS_S) @ points,), (basis(KNOTS_S, 1) @ points,)
        )
        spin = (turning @ axes.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]]
        felt = -jnp.diff(speed, axis=0) / 0.04 - jnp.array([0, 0, 9.81])
        inputs = (
            jnp.stack([felt, speed[1:], spin[1:], jnp.diff(spin, axis=0) / 0.04], 1) @ axes[1:]
        ).reshape(25, 1, 12)
        blind = jnp.zeros((25, 1, 15)), jnp.zeros((25, 1))
        states, _ = net.observe(frame, hidden, jnp.array([False]), inputs, *blind, jnp.ones(1))
        path = place[1:] + (axes[1:] @ net.points(frame, states)[:, 0, -1, :, None])[..., 0]
        # The path is bent to leave with the measured velocity.
        slope = jnp.array([3, -1.5, 1 / 3]) @ path[:3] / 0.04
        return path - jnp.outer(KNOTS_S * np.maximum(1 - KNOTS_S / 0.3, 0) ** 4, slope)[1:]

    expected = np.asarray(jax.jit(jax.jacfwd(tips))(jnp.zeros((5, 6 + in_joints))))
    plan = (Plan.joints if in_joints else Plan.cartesian)(WAYPOINTS_S, values)
    found = predictor.sensitivity(plan, times_s=KNOTS_S[1:])
    print(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)
    np.testing.assert_allclose(predictor.sensitivity(plan)[10::10], found, atol=0.01)


def test_given_twists_are_held_while_a_waypoint_turns(predictor):
    poses, twists = np.tile(START, (5, 1)), np.random.default_rng(0).normal(0, 0.5, (5, 6))
    found = predictor.sensitivity(Plan.cartesian(WAYPOINTS_S, poses, twists))[..., 2, 4]
    paths = []
    for angle_rad in (0.005, -0.005):
        poses[2, 3:] = (
            Rotation.from_rotvec([0, angle_rad, 0]) * Rotation.from_quat(START[3:])
        ).as_quat()
        paths.append(predictor.forecast(Plan.cartesian(WAYPOINTS_S, poses, twists)).position)
    assert np.linalg.norm(found - (paths[0] - paths[1]) / 0.01) < 0.02 * np.linalg.norm(found)
    with pytest.raises(PlanError, match="one plan"):
        predictor.sensitivity(Plan.cartesian(WAYPOINTS_S, poses[None]))
