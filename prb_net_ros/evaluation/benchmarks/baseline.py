"""The quickest MuJoCo chain that forecasts a simulated rod as well as our model of it."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.evaluation.benchmarks.mujoco_chain import MujocoChain, base_forces
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.evaluation.timing import seconds_per_call
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.planning.excitation import smooth_step
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.sim.beam import Beam

# The accuracy is compared on so many moves, each after this long at rest.
_MOVES = 6
_REST_S = 1.0
# Segments and step in seconds: of the reference chain, and of the chains that are tried.
_FINEST = 16, 0.0005
_SEGMENTS = (2, 3, 4, 6, 8)
_STEPS_S = (0.02, 0.01, 0.004, 0.002)


def _base(time_s: Array) -> Motion:
    """`[time, move]`: moves from rest, of about 10 cm in 0.5 to 1 s."""
    rng = np.random.default_rng(0)
    goals = rng.normal(0, 0.06, (_MOVES, 3))
    durations_s = rng.uniform(0.5, 1, _MOVES)
    place = smooth_step(time_s[:, None] / durations_s)[..., None] * goals
    unturned = np.broadcast_to([0.0, 0.0, 0.0, 1.0], (*place.shape[:-1], 4))
    return Motion.through(time_s, np.concatenate([place, unturned], -1))


def _forces(step_s: float) -> Array:
    times_s = np.arange(round(1 / step_s) + 1) * step_s
    return base_forces(_base(times_s)).swapaxes(0, 1)


def _our_error_m(model: Model, truth: CubicSpline) -> float:
    time_s = np.arange(round((_REST_S + 1) / STEP_S) + 1) * STEP_S
    rest = round(_REST_S / STEP_S)
    bases = _base(time_s - _REST_S)
    errors = []
    for move in range(_MOVES):
        base = bases[:, move]
        progress_s = np.maximum(time_s - _REST_S, 0)
        position = base.position + truth(progress_s)[move]
        velocity = base.velocity + truth(progress_s, 1)[move]
        tip = np.hstack([position, velocity])
        recording = Recording("", time_s, base, tip)
        (rollout,) = forecasts(model, recording, [rest], len(tip) - rest - 1)
        errors.append(rollout.position[:, 0] - tip[rest:, :3])
    return float(rms(np.array(errors)))


def matched(
    model: Model, beam: Beam, candidates: int
) -> tuple[dict[str, Any], Callable[[], object]]:
    """Return the matched chain's setting, both errors, and a call that rolls out a batch.

    Errors are measured against a finely discretised chain.
    """
    fine = MujocoChain(beam, *_FINEST).tips(_forces(_FINEST[1]))
    truth = CubicSpline(np.arange(fine.shape[1]) * _FINEST[1], fine, axis=1)
    ours_m = _our_error_m(model, truth)
    tried = []
    for segments, step_s in itertools.product(_SEGMENTS, _STEPS_S):
        chain = MujocoChain(beam, segments, step_s)
        forces = _forces(step_s)
        errors = chain.tips(forces) - truth(np.arange(forces.shape[1]) * step_s)
        # Like ours, it may start from the measured tip.
        error_m = float(rms(errors - errors[:, :1]))
        # The quickest setting that is accurate enough wins, or else the most accurate one.
        if error_m <= ours_m:
            cost = (0, seconds_per_call(partial(chain.tips, forces), 2))
        else:
            cost = (1, error_m)
        setting = {
            "segments": segments,
            "step_s": step_s,
            "error_m": error_m,
            "our_error_m": ours_m,
        }
        batch_forces = np.resize(forces, (candidates, *forces.shape[1:]))
        tried.append((cost, setting, partial(chain.tips, batch_forces)))
    _, best_setting, roll_out_batch = min(tried, key=lambda entry: entry[0])
    return best_setting, roll_out_batch
