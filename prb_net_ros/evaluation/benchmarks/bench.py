"""Speed of the model and of the Python interface, against the floor."""

import itertools
import platform
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.known_arms import DEFAULT_ARM
from prb_net_ros.arm.plan import JointPlan, Plan
from prb_net_ros.common.errors import PlanError
from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.compliance.loaded_arm import LoadedArm
from prb_net_ros.evaluation.benchmarks import settling
from prb_net_ros.evaluation.benchmarks.baseline import matched
from prb_net_ros.evaluation.live import feed
from prb_net_ros.evaluation.report import table
from prb_net_ros.evaluation.streamed import streamed
from prb_net_ros.evaluation.timing import interleaved, seconds_per_call
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.forecasting.tracking_error import REFRESH_S
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.network.export import open_session
from prb_net_ros.network.model import Model, TipFix
from prb_net_ros.planning.clearance.limit import Clearances
from prb_net_ros.planning.clearance.scene import SIZES, Obstacle, Scene
from prb_net_ros.planning.placing import place
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from prb_net_ros.planning.steering.calm import calm
from prb_net_ros.planning.steering.spline import JointSpline
from prb_net_ros.planning.steering.steer import steer
from prb_net_ros.planning.steering.tip_path import TipPath
from prb_net_ros.planning.swing import RodOnArm, joint_trajectory, standing
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.playback import playback
from prb_net_ros.settings import Settings
from prb_net_ros.sim.beam import Beam

_CANDIDATES = 256
_READY_RAD = DEFAULT_ARM.ready_rad
_START_ROW = 1000
_PLACING_TURN_RAD = 0.4
_WAYPOINTS_S = np.arange(1, 6) * 0.2
_JOINTS_RAD = (0.0, -0.52, 0.0, -2.09, 0.0, 2.09, 0.785)
# The gains of the Franka drivers' MoveIt set-ups, and a rod for them to carry.
_SOFT_ARM = Settings(
    robot_stiffness=SOFT.stiffness,
    robot_damping=SOFT.damping,
    robot_feedforward=SOFT.feedforward,
    rod_mass=0.15,
)
# Key and label of each call that is given in floors.
_CALLS = {
    "floor": "floor: bare GRU, 250 steps",
    "forecast": "1 s forecast, arrays to tip and shape",
    "pipeline_forecast": "  with filters and plan",
    "planned_position": "forecast().position, with filters and plan",
    "auto_position": "  without a plan, learning included",
    "streamed_planned": "  between new samples, with a plan",
    "streamed_auto": "  between new samples, without, learning included",
    "forecast_10_s": "10 s forecast",
    "one_candidate": "one candidate plan, with its shape",
    "batch": f"{_CANDIDATES} candidates, with their shapes",
    "cartesian_batch": f"{_CANDIDATES} Cartesian candidates, Plan to .position",
    "few_times": "  at 5 times only",
    "two_threads": "  on 2 threads",
    "joint_batch": f"{_CANDIDATES} joint candidates, Plan to .position",
    "joint_position": "forecast().position, with a joint plan",
    "soft_position": "  with the arm's gains",
    "soft_update": f"  the update of its tracking error, every {REFRESH_S:g} s",
    "soft_batch": f"{_CANDIDATES} joint candidates, with the arm's gains",
    "sensitivity": "sensitivity to 5 waypoints",
    "retime_3_s": "retiming a 3 s move",
    "soft_retime_3_s": "  with the arm's gains",
    "clearance": "checking a 3 s move against 100 objects",
    "place": "placing the tip",
    "steer_4_s": "steering along a 4 s path",
    "steer_40_s": "  along a 40 s path",
    "calm": "one calming move",
    "retime_30_s": "retiming a 30 s move",
    "mujoco_batch": f"{_CANDIDATES} rollouts of a MuJoCo chain",
}
_TIMINGS = {
    "planned_m": "as planned",
    "retimed_m": "retimed, in the same duration",
    "slowed_m": "half a period longer: plainly slowed",
    "zv_shaper_m": "  through a ZV input shaper",
    "retimed_longer_m": "  retimed",
}


def _floor() -> Any:
    """Return a call of one bare GRU node, 18 inputs to 28 states, over 250 steps."""
    session = open_session(Path(__file__).with_name("floor.onnx").read_bytes())
    feeds = {"inputs": np.random.default_rng(0).normal(size=(250, 1, 18)).astype(np.float32)}
    return lambda: session.run(None, feeds)


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{len(names)} × {names[0]}" if names else platform.machine()


def within_reach(recording: Recording, length_m: float) -> Recording:
    """Shrink the recording's rod to the model's, which rejects a tip beyond its reach."""
    base = np.hstack([recording.base.position, recording.base.velocity])
    fraction = length_m / np.linalg.norm(recording.tip_in_base(), axis=1).max()
    if fraction >= 0.95:
        return recording
    return replace(recording, tip=base + fraction * (recording.tip - base))


def _planner_calls(predictor: Predictor, recording: Recording) -> dict[str, Callable[[], object]]:
    rng = np.random.default_rng(0)
    shape = (_CANDIDATES, len(_WAYPOINTS_S), POSE_SIZE)
    rows = _START_ROW + np.rint(_WAYPOINTS_S / STEP_S).astype(int)
    poses = recording.base[rows].poses() + rng.normal(0, 0.005, shape)
    angles = np.add(_JOINTS_RAD, rng.normal(0, 0.05, (*shape[:2], len(_JOINTS_RAD))))

    def cartesian(**options: Any) -> Callable[[], object]:
        return lambda: predictor.forecast(Plan.cartesian(_WAYPOINTS_S, poses), **options).position

    return {
        "cartesian_batch": cartesian(),
        "few_times": cartesian(times_s=_WAYPOINTS_S),
        "two_threads": cartesian(threads=2),
        "joint_batch": lambda: predictor.forecast(Plan.joints(_WAYPOINTS_S, angles)).position,
        "sensitivity": lambda: predictor.sensitivity(Plan.cartesian(_WAYPOINTS_S, poses[0])),
    }


def _standing_predictor(model: Model, settings: Settings) -> Predictor:
    """Return a predictor that has seen the arm stand for a second, and has a joint plan."""
    mount = settling.LEVEL_MOUNT
    settings = replace(settings, mount_translation=mount[:3], mount_rotation=mount[3:])
    predictor = Predictor(settings, model)
    clamp = poses.compose(DEFAULT_ARM.flange_pose(_READY_RAD), mount)
    tip_m = poses.apply(clamp, (0.9 * model.card.length_m, 0.0, 0.0))
    for time_s in np.arange(0, 1, STEP_S):
        predictor.add_robot(time_s, DEFAULT_ARM.flange_pose(_READY_RAD), joints=_READY_RAD)
        predictor.add_tip(time_s, tip_m)
    predictor.set_plan(settling.quintic_move(1.5))
    return predictor


def _soft_arm_calls(model: Model) -> dict[str, Callable[[], object]]:
    ideal = _standing_predictor(model, Settings())
    soft = _standing_predictor(model, _SOFT_ARM)
    shape = _CANDIDATES, len(_WAYPOINTS_S), DEFAULT_ARM.joint_count
    angles_rad = _READY_RAD + np.random.default_rng(0).normal(0, 0.05, shape)
    # The plan in force is predicted only this far, so a longer forecast does that work anew.
    longer_s = 1.0 + 2 * REFRESH_S
    return {
        "joint_position": lambda: ideal.forecast().position,
        "soft_position": lambda: soft.forecast().position,
        "soft_update": lambda: soft.forecast(horizon_s=longer_s),
        "soft_batch": lambda: soft.forecast(Plan.joints(_WAYPOINTS_S, angles_rad)).position,
    }


def _out_and_back(seconds: int) -> JointPlan:
    """Return a move that turns back every 3 s, at a steady speed with brisk starts and stops."""
    times_s = np.linspace(0, seconds, 10 * seconds + 1)
    progress_s = 3 - abs(3 - times_s % 6)
    # The speed rises for 0.4 s, and falls from 2.6 s on.
    after_rise_s = np.maximum(progress_s - 0.4, 0)
    falling_s = np.maximum(progress_s - 2.6, 0)
    distance = progress_s**2 - after_rise_s**2 - falling_s**2
    move_rad = np.linspace(0.7, 0.1, DEFAULT_ARM.joint_count)
    plan = Plan.joints(times_s, _READY_RAD + np.outer(distance / distance.max(), move_rad))
    return replace(plan, rates=joint_trajectory(plan).at_progress(times_s)[1])


def _clearance_call(model: Model) -> Callable[[], object]:
    """Return the check of a move among 100 solids, which lie all around it and do not touch."""
    rod = RodOnArm.at_rest(model, DEFAULT_ARM, settling.LEVEL_MOUNT, np.array(_READY_RAD))
    plan = _out_and_back(3)

    problem = RetimingProblem.bare(plan, rod)

    def clearance(obstacles: list[Obstacle]) -> Clearances:
        room = replace(problem.room, scene=Scene(tuple(obstacles)))
        return replace(problem, room=room).clearance(plan)

    rng = np.random.default_rng(0)
    obstacles: list[Obstacle] = []
    for kind in itertools.cycle(["box", "sphere", "cylinder", "cone"]):
        xyzw = rotations.unit(rng.normal(size=4))
        pose = (*rng.uniform([-0.5, -1.0, -1.0], [2.5, 2.5, 1.2]), *xyzw)
        obstacle = Obstacle(kind, kind, rng.uniform(0.02, 0.3, SIZES[kind]), pose)
        found = clearance([obstacle])
        if not found.touches and found.near_miss is None:
            obstacles.append(obstacle)
        if len(obstacles) == 100:
            break
    return partial(clearance, obstacles)


def _placing_calls(model: Model) -> dict[str, Callable[[], object]]:
    """Return `place` for a point beside the resting tip."""
    predictor = _standing_predictor(model, Settings(tip_source="none"))
    settings = predictor.settings
    # Any rod reaches this point, by a turn of the first joint.
    turn = Rotation.from_euler("z", _PLACING_TURN_RAD)
    point_m = turn.apply(predictor.forecast().position[0])
    placing = partial(place, point_m, np.array(_READY_RAD), settings, model)
    try:
        placing()
    except PlanError:
        # A model that cannot place its tip still gets the other rows.
        return {}
    return {"place": placing}


def _steering_calls(model: Model) -> dict[str, Callable[[], object]]:
    """Return `steer` for circles of 30 cm in 2 s each, and `calm` after a flick of joint 1."""
    ready_rad = np.array(_READY_RAD)
    mount = settling.LEVEL_MOUNT
    settings = Settings(mount_translation=mount[:3], mount_rotation=mount[3:])
    resting = RetimingProblem.standing(ready_rad, settings, model)
    tip_m = resting.rod.roll_out(standing(ready_rad), np.zeros(1)).position[0, 0]

    def steering(seconds: int) -> object:
        times_s = np.arange(0, seconds, 0.02)
        around = np.column_stack([0 * times_s, np.sin(np.pi * times_s), np.cos(np.pi * times_s)])
        path = TipPath.of(times_s, tip_m + 0.15 * around)
        return steer(RetimingProblem.standing(ready_rad, settings, model), path)

    still = JointSpline.standing(ready_rad, 0.4, 0.1)
    flick = still.with_controls(slice(3, 4), ready_rad + 0.1 * np.eye(len(ready_rad))[0])
    swinging = resting.rod.carried_on(flick.joints_at, 0.6)
    calls: dict[str, Callable[[], object]] = {
        "steer_4_s": partial(steering, 4),
        "steer_40_s": partial(steering, 40),
        "calm": partial(calm, replace(resting, rod=swinging, is_measured=True), 0.3),
    }
    try:
        steering(4)
        calls["calm"]()
    except PlanError:
        # A model that cannot be steered so still gets the other rows.
        return {}
    return calls


def _retiming_times_s(model: Model, floor_s: float) -> dict[str, float]:
    """Time `retime` in the plan's own duration, beside a floor of its own: the calls are long."""

    def retiming(seconds: int, settings: Settings) -> Callable[[], object]:
        loaded = LoadedArm.of(settings, model, DEFAULT_ARM, settling.LEVEL_MOUNT)
        rod = RodOnArm.at_rest(
            model, DEFAULT_ARM, settling.LEVEL_MOUNT, np.array(_READY_RAD), loaded
        )
        problem = RetimingProblem.bare(_out_and_back(seconds), rod)
        return partial(retime, problem, seconds)

    calls = {
        "floor": _floor(),
        "retime_3_s": retiming(3, Settings()),
        "soft_retime_3_s": retiming(3, _SOFT_ARM),
        "clearance": _clearance_call(model),
        **_placing_calls(model),
        **_steering_calls(model),
        "retime_30_s": retiming(30, Settings()),
    }
    found = {name: seconds_per_call(call, 3) for name, call in calls.items()}
    return {name: found[name] * floor_s / found["floor"] for name in found if name != "floor"}


def _residual_swing(model: Model, beam: Beam) -> dict[str, float]:
    rod = RodOnArm.at_rest(model, DEFAULT_ARM, settling.LEVEL_MOUNT, np.array(_READY_RAD))
    return settling.compare_timings(rod, beam, settling.quintic_move(1.2))


def measure_model(
    name: str, recording: Recording, baseline: tuple[Model, Beam] | None = None
) -> dict[str, Any]:
    """Seconds per call, and their ratios."""
    model = Model.load(name)
    predictor = Predictor(Settings(), model)
    unplanned = Predictor(Settings(), model)
    for event in playback(recording[: _START_ROW + 1]):
        feed(predictor, event)
        feed(unplanned, event)
    # Joint plans need a sample with the joints.
    last_pose = recording.base[_START_ROW : _START_ROW + 1].poses()[0]
    predictor.add_robot(_START_ROW * STEP_S + 1e-4, last_pose, joints=_JOINTS_RAD)
    setting, mujoco_batch = matched(*baseline, _CANDIDATES) if baseline else (None, None)
    rows = np.arange(25, 301, 25)
    poses = np.repeat(recording.base[_START_ROW + rows].poses()[None], _CANDIDATES, 0)
    poses[..., :3] += np.random.default_rng(0).normal(0, 0.005, poses[..., :3].shape)
    batch = Plan.cartesian(rows * STEP_S, poses)
    single = Plan.cartesian(rows * STEP_S, poses[0])
    predictor.set_plan(single)

    base = recording.base[_START_ROW :: model.card.stride, None]
    tip = TipFix(0.0, recording.tip[_START_ROW])
    state = model.start(lambda _: base[:1], tip)

    def forecast(steps: int) -> Any:
        def call() -> object:
            rollout = model.roll_out(state, lambda times_s: base[: len(times_s)], 0.0, steps, tip)
            return rollout.position, rollout.shape()

        return call

    calls: dict[str, Callable[[], object]] = {
        "floor": _floor(),
        "forecast": forecast(250),
        "forecast_10_s": forecast(2500),
        "pipeline_forecast": lambda: predictor.forecast().shape(),
        "planned_position": lambda: predictor.forecast().position,
        "auto_position": lambda: unplanned.forecast().position,
        **_planner_calls(predictor, recording),
    }
    if model.is_tracker:
        calls |= _soft_arm_calls(model)
    if mujoco_batch:
        calls["mujoco_batch"] = mujoco_batch
    calls["one_candidate"] = lambda: predictor.forecast(single).shape()
    calls["batch"] = lambda: predictor.forecast(batch).shape()
    times_s = interleaved(calls)
    if model.is_tracker:
        times_s |= _retiming_times_s(model, times_s["floor"])
    planned = streamed(model, recording, 1.0, _floor())
    auto = streamed(model, recording, 0.0, _floor())
    times_s["auto_position"] += auto.learning * times_s["floor"]
    times_s["streamed_planned"] = planned.forecast * times_s["floor"]
    times_s["streamed_auto"] = sum(auto) * times_s["floor"]
    results: dict[str, Any] = {
        "model": model.name,
        "hardware": _processor(),
        "horizon_10_ratio": times_s["forecast_10_s"] / times_s["forecast"],
        "batch_speedup": _CANDIDATES * times_s["one_candidate"] / times_s["batch"],
    }
    for call_name, time_s in times_s.items():
        results[f"{call_name}_s"] = time_s
        results[f"{call_name}_floors"] = time_s / times_s["floor"]
    if baseline:
        results["mujoco"] = setting
        results["residual_swing"] = _residual_swing(*baseline)
    return results


def describe(results: dict[str, Any]) -> str:
    """The results as tables."""
    rows = [["call", "ms", "floors"]]
    for name, label in _CALLS.items():
        if f"{name}_s" in results:
            time_ms = 1e3 * results[f"{name}_s"]
            floors = results[f"{name}_floors"]
            rows.append([label, f"{time_ms:.3f}", f"{floors:.1f}"])
    text = f"{results['model']} on {results['hardware']}\n\n{table(rows)}"
    if chain := results.get("mujoco"):
        text += (
            f"\n\nThe MuJoCo chain is the aluminium rod in {chain['segments']} segments, stepped "
            f"by {1e3 * chain['step_s']:g} ms. It errs by {100 * chain['error_m']:.2f} cm, and "
            f"aluminium_rod by {100 * chain['our_error_m']:.2f} cm, on simulated moves."
        )
    if swing := results.get("residual_swing"):
        rows = [[label, f"{100 * swing[key]:.2f}"] for key, label in _TIMINGS.items()]
        heading = [f"its swing after a {swing['duration_s']:g} s move, in MuJoCo", "cm RMS"]
        text += "\n\n" + table([heading, *rows])
    formats = {
        "latency_median_ms": ".2f",
        "latency_p99_ms": ".2f",
        "rate_hz": ".1f",
        "cpu_cores": ".2f",
        "memory_mb": ".1f",
        "memory_growth_mb": "+.1f",
        "fitter_memory_mb": ".1f",
    }
    if nodes := results.get("nodes"):
        rows = [["node", *(key.replace("_", " ") for key in formats)]]
        for node_name, node in nodes.items():
            figures = [format(node[key], spec) for key, spec in formats.items()]
            rows.append([node_name, *figures])
        text += "\n\n" + table(rows)
    return text
