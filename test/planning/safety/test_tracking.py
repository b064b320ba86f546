"""A healthy arm is never taken for a halted one, and a halt is found in time."""

import numpy as np
import pytest

from benchmarks import real_soft_arm
from prb_net_ros import Plan
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.plan import quintic_plan
from prb_net_ros.compliance.gains import SOFT, STIFF, Gains
from prb_net_ros.planning.excitation import excite
from prb_net_ros.planning.safety.checker import controller_spline
from prb_net_ros.planning.safety.compliance import Compliance
from prb_net_ros.planning.safety.tracking import Reading, TrackingMonitor
from support import simulated_lab
from support.data import READY_RAD
from support.goals import one_joint, through

ARMS = {"soft": Compliance(PANDA, SOFT), "stiff": Compliance(PANDA, commands_position=True)}
TO_AND_FRO = one_joint(1, (0, 0), (1, 0.3), (2, 0), (6, 0.2))
WITH_A_PAUSE = one_joint(1, (0, 0), (0.8, 0.3), (2.5, 0.3), (3.3, 0))


def lively(seed):
    motion = excite(6, 0.4, 0.05, seed)
    return quintic_plan(motion.time_s, motion.joints)


def first_faults(lab, plan, compliance, reflex_s=np.inf):
    """Return when a monitor with the reference first finds a fault, and one without it."""
    monitors = [TrackingMonitor(plan, compliance, lab.arm.joints_rad, 0.5) for _ in range(2)]
    found_s = [np.inf, np.inf]
    simulated_lab.start(lab, plan)
    for reading in simulated_lab.readings(lab, min(plan.times_s[-1], reflex_s) + 0.5):
        if reading.time_s >= reflex_s:
            lab.trigger_reflex()
        for index, seen in enumerate([reading, reading._replace(reference_rad=None)]):
            if monitors[index].fault(seen):
                found_s[index] = min(found_s[index], reading.time_s)
    return found_s


@pytest.mark.parametrize(
    ("arm", "rod", "plan"),
    [
        ("soft", "pipe", lively(0)),
        ("soft", "foam", lively(1)),
        ("stiff", "aluminium", lively(2)),
        ("soft", "pipe", WITH_A_PAUSE),
        ("soft", "pipe", one_joint(7, (0, 0.785), (4, 0.885))),
    ],
)
def test_a_healthy_arm_raises_no_fault(arm, rod, plan):
    lab = simulated_lab.lab_at_rest(rod, SOFT if arm == "soft" else STIFF)
    assert first_faults(lab, plan, ARMS[arm]) == [np.inf, np.inf]


@pytest.mark.parametrize(
    ("seed", "arm", "reach_rad"),
    [
        (0, "soft", 0.15),
        (1, "stiff", 0.4),
        (2, "soft", 1.0),
        (3, "stiff", 0.15),
        (4, "soft", 0.4),
        (5, "stiff", 1.0),
    ],
)
def test_a_reflex_is_found_within_a_quarter_of_a_second(seed, arm, reach_rad):
    rng = np.random.default_rng(seed)
    plan = through([0, 2], np.outer([0, 1], rng.uniform(-reach_rad, reach_rad, 7)))
    lab = simulated_lab.lab_at_rest(gains=SOFT if arm == "soft" else STIFF)
    reflex_s = rng.uniform(0.6, 1.3)
    for found_s in first_faults(lab, plan, ARMS[arm], reflex_s):
        assert 0 < found_s - reflex_s < 0.25


def faults_of(plan, joints_at, seconds):
    """Return the faults of an arm whose controller tells no reference."""
    monitor = TrackingMonitor(plan, ARMS["soft"], np.array(READY_RAD), 0.5)
    faults = [monitor.fault(Reading(t, joints_at(t))) for t in np.arange(0, seconds, 0.01)]
    return list(filter(None, faults))


@pytest.mark.parametrize(
    ("plan", "late_s", "scale"),
    [(lively(3), 0.4, 1.0), (TO_AND_FRO, 0.4, 1.0), (TO_AND_FRO, 0.0, 0.5), (TO_AND_FRO, 0.2, 0.7)],
)
def test_an_arm_that_starts_late_or_runs_slowly_is_no_fault(plan, late_s, scale):
    spline = controller_spline(plan)
    assert not faults_of(plan, lambda t: spline(np.clip(scale * (t - late_s), 0, 6)), 7 / scale)


def test_an_arm_that_does_not_go_on_after_a_pause_is_a_fault():
    spline = controller_spline(WITH_A_PAUSE)
    assert not faults_of(WITH_A_PAUSE, lambda t: spline(np.clip(t - 0.4, 0, 3.3)), 4)
    assert faults_of(WITH_A_PAUSE, lambda t: spline(min(t, 2)), 3)


def test_an_arm_that_never_moves_or_leaves_one_joint_behind_is_a_fault():
    plan = through([0, 2], np.outer([0, 0.5], np.ones(7)))
    spline = controller_spline(plan)
    assert "stands while its setpoint moves" in faults_of(plan, lambda _: spline(0), 1.3)[0]

    def blocked(time_s):
        return np.where(np.arange(7) == 3, spline(0), spline(time_s))

    assert "off the trajectory" in faults_of(plan, blocked, 2)[0]


def test_the_end_pose_may_sag_but_not_fall_short():
    plan = one_joint(1, (0, 0), (2, 0.5))
    end_rad = plan.values[-1, 0]
    monitor = TrackingMonitor(plan, ARMS["soft"], np.array(READY_RAD), 0.5)
    assert monitor.end_fault(end_rad + np.array([0, 0.006, 0, -0.006, 0, -0.022, 0])) is None
    assert "joint 1 is 0.020 rad from" in monitor.end_fault(end_rad - 0.02 * np.eye(7)[0])


def test_a_real_arm_under_very_soft_gains_raises_no_fault():
    for run in real_soft_arm.runs():
        times_s = real_soft_arm.PERIOD_S * np.arange(len(run))
        joints_rad = run[:, 3:10]
        command_rad = run[:, 17:24]
        plan = Plan.joints(times_s, command_rad, np.gradient(command_rad, times_s, axis=0))
        stiffness, damping = run[0, 1:3]
        gains = Gains((stiffness,) * 7, (damping,) * 7, (-damping,) * 7)
        monitor = TrackingMonitor(plan, Compliance(PANDA, gains, rod_kg=0.01), joints_rad[0], 0)
        for reading in map(Reading, times_s, joints_rad, command_rad):
            assert monitor.fault(reading) is None
