"""Faults as ordinary input: what the pipeline does, and what it says."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from prb_net_ros import NotReadyError, Plan, Predictor, Settings
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rms import rms
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.playback import playback
from support.data import foam_or_simulated

EPOCH_S = 1.8e9


@dataclass
class Sample:
    time_s: float
    kind: str
    value: object
    stamp_s: object
    arrival_s: float


def samples_of(recording):
    return [
        Sample(t, kind, value, t, t + 0.001) for t, kind, value in playback(recording, plan_s=1.0)
    ]


def changed(samples, kind, change, when=lambda _: True):
    """`change` returns a dict of new fields, or None to drop the sample."""
    edits = [(s, change(s) if s.kind == kind and when(s.time_s) else {}) for s in samples]
    return [replace(sample, **edit) for sample, edit in edits if edit is not None]


class Run:
    def __init__(self, model, samples, every=20, **settings):
        self.predictor = predictor = Predictor(Settings(**settings), model)
        self.forecasts, self.faults = {}, set()
        for s in sorted(samples, key=lambda sample: sample.arrival_s):
            stamp_s = None if s.stamp_s is None else EPOCH_S + s.stamp_s
            if s.kind == "plan":
                predictor.set_plan(
                    Plan.cartesian(s.value[:, 0], s.value[:, 1:8], s.value[:, 8:], stamp_s)
                )
                continue
            add = predictor.add_robot if s.kind == "robot" else predictor.add_tip
            used, tick = add(stamp_s, s.value, EPOCH_S + s.arrival_s), round(s.time_s * 1e3)
            if s.kind == "robot" and used and tick % (4 * every) == 0:
                self.faults |= {
                    f"{finding.source}.{finding.code}" for finding in predictor.findings()
                }
                with suppress(NotReadyError):
                    self.forecasts[tick // 4] = predictor.forecast()

    def error_m(self, recording, rows=None):
        rows = [
            r
            for r in self.forecasts
            if 100 <= r < len(recording) - 250 and (rows is None or r in rows)
        ]
        assert len(rows) > 10
        return rms(
            np.array([self.forecasts[r].position - recording.tip[r : r + 251, :3] for r in rows])
        )


def occluded(time_s):
    return time_s % 2 > 1.6


def frozen(samples):
    last = {
        int(s.time_s / 2): s.value for s in samples if s.kind == "tip" and not occluded(s.time_s)
    }
    return changed(samples, "tip", lambda s: {"value": last[int(s.time_s / 2)]}, occluded)


def polled(period_s):
    def change(s):
        # Each poll delivers its samples in order, 20 µs apart.
        poll_s = np.ceil(s.time_s / period_s) * period_s
        stamp_s = poll_s + (s.time_s - poll_s + period_s) * 0.005
        return {"stamp_s": stamp_s, "arrival_s": stamp_s + 0.001}

    return change


def tip(change, when=lambda _: True):
    return lambda samples: changed(samples, "tip", change, when)


def robot(change, when=lambda _: True):
    return lambda samples: changed(samples, "robot", change, when)


def chance(time_s):
    return np.sin(time_s * 12345.678) * 43758.5453 % 1


FAULTS = {
    "silence": (tip(lambda _: None, occluded), "tip.lost"),
    "zeros": (tip(lambda _: {"value": (0, 0, 0)}, occluded), "tip.zeros"),
    "NaN": (tip(lambda _: {"value": [np.nan] * 3}, occluded), "tip.nan"),
    "missing entry": (tip(lambda _: {"value": None}, occluded), "tip.missing"),
    "frozen": (frozen, "tip.frozen"),
    "swap": (tip(lambda s: {"value": s.value + np.array([-0.3, 0, 0.6])}, occluded), "tip.outlier"),
    "spikes": (
        tip(lambda s: {"value": s.value - [0.1, 0, 0]}, lambda t: chance(t) < 0.02 < t),
        "tip.outlier",
    ),
    "bursts": (tip(polled(0.01)), "tip.bursts"),
    "long bursts": (tip(polled(0.03)), "tip.bursts"),
    "zero stamps": (
        tip(lambda s: {"stamp_s": None, "arrival_s": s.time_s + 0.002 * chance(s.time_s)}),
        "tip.unstamped",
    ),
    "stuck stamps": (tip(lambda _: {"stamp_s": 0.0}), "tip.unstamped"),
    "200 ms ahead": (tip(lambda s: {"stamp_s": s.time_s + 0.2}), "tip.clock"),
    "200 ms behind": (tip(lambda s: {"stamp_s": s.time_s - 0.2}), "tip.clock"),
    "decades behind": (tip(lambda s: {"stamp_s": s.time_s - 1.7e9}), "tip.clock"),
    "drift": (tip(lambda s: {"stamp_s": s.time_s * 0.999}), "tip.clock"),
    "late": (tip(lambda s: {"arrival_s": s.time_s + 0.08}), "tip.late"),
    "35% dropped": (robot(lambda _: None, lambda t: chance(t) < 0.35), "robot.dropped"),
    "50 ms gaps": (robot(lambda _: None, lambda t: t % 1 > 0.95), "robot.gap"),
    "duplicates": (
        lambda samples: [s for s in samples for _ in range(1 + (s.kind == "robot"))],
        "robot.duplicate",
    ),
    "reordering": (
        robot(lambda s: {"arrival_s": s.time_s + 0.003 * chance(s.time_s)}),
        "robot.order",
    ),
    "sign flips": (
        robot(lambda s: {"value": s.value * [1, 1, 1, -1, -1, -1, -1]}, lambda t: chance(t) < 0.5),
        None,
    ),
    "robot NaN": (
        robot(lambda _: {"value": [np.nan] * 7}, lambda t: chance(t) < 0.05),
        "robot.invalid",
    ),
    "robot spikes": (
        robot(lambda s: {"value": s.value + np.eye(7)[0]}, lambda t: chance(t) < 0.01 < t),
        "robot.jump",
    ),
    "robot at 30 Hz": (robot(lambda _: None, lambda t: round(t * 1e3) % 32), None),
}


@pytest.fixture(scope="module")
def clean(model):
    recording = foam_or_simulated(4)[500:3750]
    samples = samples_of(recording)
    return recording, samples, Run(model, samples)


def test_a_clean_run_raises_no_alarm(clean):
    assert clean[2].faults <= {"tip.waiting"}


@pytest.mark.parametrize(("fault", "code"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_named_and_costs_little_accuracy(fault, code, clean, model):
    recording, samples, reference = clean
    run = Run(model, fault(samples))
    ratio = run.error_m(recording) / reference.error_m(recording, run.forecasts)
    print(f"error ratio {ratio:.2f}", run.faults)
    assert ratio < 1.35
    assert code is None or code in run.faults
    assert not run.faults & {"model.score", "tip.jump", "robot.silent"}


@pytest.fixture(scope="module")
def swinging(simulated):
    recording = simulated[1000:2500]
    return recording, samples_of(recording)


def test_an_occluded_tip_is_carried_on_and_rejoins_without_a_jolt(model, swinging):
    recording, samples = swinging
    run = Run(model, changed(samples, "tip", lambda _: None, lambda t: 2 < t < 4.5), every=1)
    doubt = [np.trace(run.forecasts[row].covariance(0)) for row in (490, 550, 700)]
    errors = np.array(
        [run.forecasts[row].position[0] - recording.tip[row, :3] for row in range(400, 1250)]
    )
    assert doubt[0] < doubt[1] < doubt[2]
    assert abs(errors).max() < 0.1
    assert abs(np.diff(errors, axis=0)).max() < 0.003
    assert abs(errors[-1]).max() < 0.002


def test_a_lasting_jump_is_accepted_within_a_second(model, swinging):
    recording, samples = swinging
    moved = changed(
        samples, "tip", lambda s: {"value": s.value + np.array([0, 0, 0.3])}, lambda t: t > 2
    )
    run = Run(model, moved)
    offsets = [run.forecasts[row].position[0, 2] - recording.tip[row, 2] for row in (560, 740)]
    np.testing.assert_allclose(offsets, [0, 0.3], atol=0.03)
    assert "tip.jump" in run.faults


@pytest.mark.parametrize(("first_s", "last_s"), [(0, 0.4), (1.5, 4)])
def test_a_backlog_is_not_taken_for_another_clock(first_s, last_s, model, swinging):
    recording, samples = swinging

    def arrival_s(time_s):
        return (
            time_s
            + 0.001
            + np.clip(min(time_s - first_s + 0.15 * (not first_s), (last_s - time_s) / 2), 0, 0.17)
        )

    delayed = [replace(s, arrival_s=arrival_s(s.time_s)) for s in samples]
    run, rows = Run(model, delayed), range(400, 1250)
    assert run.error_m(recording, rows) < 1.35 * Run(model, samples).error_m(recording, rows)
    assert first_s == 0 or not run.faults & {"robot.clock", "robot.rewind", "tip.clock"}


@pytest.mark.parametrize("late_s", [0.3, 3.0, 1e6])
def test_plans_stay_aligned_when_every_message_is_on_another_clock(late_s, model, swinging):
    recording, samples = swinging
    run = Run(model, [replace(s, arrival_s=s.arrival_s + late_s) for s in samples])
    assert run.error_m(recording) < 1.05 * Run(model, samples).error_m(recording)


def test_missing_frames_are_not_called_no_frames_before_there_is_a_model(simulated):
    def as_camera(sample):
        row = round(sample.time_s * 250)
        return {} if row % 8 == 0 and row % 160 < 136 else None

    predictor = Predictor(Settings(model="auto"))
    codes = set()
    for sample in changed(samples_of(simulated[:1000]), "tip", as_camera):
        if sample.kind == "robot":
            predictor.add_robot(sample.stamp_s, sample.value)
        elif sample.kind == "tip":
            predictor.add_tip(sample.stamp_s, sample.value)
        if sample.time_s > 0.1:
            codes |= {finding.code for finding in predictor.findings()}
    assert "waiting" not in codes


def test_forecasts_stop_with_the_robot_and_recover(model, swinging):
    recording, samples = swinging
    gap = changed(samples, "robot", lambda _: None, lambda t: 2 < t < 3.5)
    paused = Run(model, [s for s in gap if s.time_s < 2.5]).predictor
    with pytest.raises(NotReadyError):
        paused.forecast()
    assert paused.findings()[0].code == "silent"
    assert Run(model, gap).error_m(recording, range(1000, 1250)) < 0.04


@pytest.mark.parametrize("clock_jumps_too", [False, True])
def test_a_looping_bag_restarts_the_estimate(clock_jumps_too, model, swinging):
    recording, samples = swinging
    predictor = Predictor(model=model)
    for later_s in (0, 0 if clock_jumps_too else 3.001):
        for s in (
            s
            for s in samples
            if s.kind != "plan"
            and s.time_s <= (1 if later_s or predictor.status().fault_counts else 3)
        ):
            (predictor.add_robot if s.kind == "robot" else predictor.add_tip)(
                s.time_s + 9, s.value, s.arrival_s + 9 + later_s
            )
    assert "rewind" in [finding.code for finding in predictor.findings()]
    np.testing.assert_allclose(predictor.forecast().position[0], recording.tip[250, :3], atol=0.003)


@pytest.mark.parametrize("heading_rad", [1.0, np.pi])
def test_a_turned_set_up_gives_the_turned_forecast(heading_rad, model, simulated):
    turn, recording = Rotation.from_euler("z", heading_rad).as_matrix(), simulated[1000:1400]
    base = Motion(*(turn @ x if x.ndim == 3 else x @ turn.T for x in vars(recording.base).values()))
    turned = replace(recording, base=base, tip=recording.tip @ np.kron(np.eye(2), turn.T))
    runs = [
        [Sample(t, k, v, t, t) for t, k, v in playback(r, noise=0)] for r in (recording, turned)
    ]
    a, b = (Run(model, samples).forecasts[380] for samples in runs)
    np.testing.assert_allclose(a.position @ turn.T, b.position, atol=1e-4)
    np.testing.assert_allclose(turn @ a.covariance() @ turn.T, b.covariance(), atol=1e-5)


@pytest.mark.parametrize("name", ["foam_cylinder", "prbn_rnn"])
def test_a_rod_mounted_straight_down_has_no_singularity(name, simulated):
    pytest.importorskip("jax", reason="needs the train extra")
    from prb_net_ros.recordings.rod_file import read_rod
    from prb_net_ros.training.simulation.simulate import simulate_rod

    time_s = simulated.time_s[:1200]
    turns = np.outer(1 - np.cos(2 * time_s), [0.1, 0.05, 0.1]) * np.sin(3 * time_s)[:, None]
    xyzw = (Rotation.from_rotvec(turns) * Rotation.from_euler("y", np.pi / 2)).as_quat()
    base = Motion.through(time_s, np.hstack([simulated.base.position[:1200], xyzw]))
    hanging = simulate_rod(read_rod("foam_identified"), base)
    run = Run(Model.load(name), samples_of(hanging))
    # The paper's model has never seen this pose; it need only stay finite.
    swing_m = rms(hanging.tip[250:, :3] - hanging.tip[:-250, :3])
    assert run.error_m(hanging) < (swing_m / 10 if name == "foam_cylinder" else 4)
    assert "model.envelope" in run.faults


@pytest.mark.parametrize(
    ("scale", "shift_m", "hint"), [(1000, 0, "millimetres"), (1, 3, "calibration")]
)
def test_a_tip_out_of_reach_gives_no_forecast_and_a_hint(scale, shift_m, hint, model, swinging):
    run = Run(
        model, changed(swinging[1][:3000], "tip", lambda s: {"value": s.value * scale + shift_m})
    )
    assert not run.forecasts
    assert hint in run.predictor.findings()[0].text


@pytest.mark.parametrize("first_row", [0, 60, 120, 180])
def test_the_score_of_a_healthy_run_does_not_depend_on_when_it_starts(first_row, model, simulated):
    predictor = Predictor(Settings(continuation="coast"), model)
    poses = simulated.base.poses()
    scores_m = []
    for row in range(first_row, 2800, 2):
        predictor.add_robot(simulated.time_s[row], poses[row])
        predictor.add_tip(simulated.time_s[row], simulated.tip[row, :3])
        scores_m.append(predictor.score_m or 0.0)
    # The fault begins at 2.5 times the model's own score.
    assert 1.6 < max(scores_m) / model.card.scores["position_rmse_m"] < 2.2


def test_a_model_for_another_rod_scores_badly(swinging):
    assert "model.score" in Run(Model.load("aluminium_rod"), swinging[1]).faults


numbers = st.floats() | st.floats(-2, 2)
bad_samples = st.tuples(
    st.integers(0, 999),
    st.booleans(),
    st.none() | numbers | st.floats(-0.05, 0.05),
    st.lists(numbers, min_size=7, max_size=7) | st.none(),
    st.integers(1, 120),
)


@given(st.lists(bad_samples, max_size=12))
def test_any_order_of_good_and_bad_samples_gives_finite_forecasts_and_recovers(
    model, swinging, faults
):
    recording, samples = swinging
    predictor, good = Predictor(model=model), [s for s in samples[:3200] if s.kind != "plan"]
    for index, s in enumerate(good):
        stamp_s, value = s.time_s, s.value
        for start, is_robot, shift_s, junk, count in faults:
            if start <= index < start + count and is_robot == (s.kind == "robot"):
                stamp_s = None if shift_s is None else s.time_s + shift_s
                value = value if junk is None else junk[: len(value)]
        (predictor.add_robot if s.kind == "robot" else predictor.add_tip)(
            stamp_s, value, s.arrival_s
        )
        if index % 50 == 0:
            predictor.findings()
            with suppress(NotReadyError):
                forecast = predictor.forecast()
                assert np.isfinite(forecast.shape()).all()
                assert np.isfinite(forecast.covariance()).all()
                assert s.arrival_s - forecast.time_s <= 0.2
    forecast = predictor.forecast()
    assert abs(forecast.position[0] - recording.tip[round(s.time_s / 0.004), :3]).max() < 0.1
