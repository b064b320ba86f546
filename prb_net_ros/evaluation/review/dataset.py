"""Reviews of a dataset file: of the paper's back-to-back windows, or of a playback."""

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.evaluation.live import as_plan
from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.evaluation.review.result import Forecasts, Frames, MeasuredTip, Review, kept_rows
from prb_net_ros.evaluation.review.reviewer import WHOLE, Reviewer
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array, unrotate
from prb_net_ros.messages.samples import RobotSample, TipSample
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.playback import playback
from prb_net_ros.settings import Settings

OFFLINE = "offline"
# The view has 25 frames a second.
_FRAME_ROWS = 10
# An arm holds the rod if the clamp keeps its place on the flange to this, and within that reach.
_RIGID_M = 0.005
_MAX_MOUNT_M = 0.6
# A stamp of zero would count as unset.
_PLAYBACK_START_S = 1.0


def is_trained_on(model: Model, recording: Recording) -> bool:
    """Return whether the model's card lists this data."""
    return recording.digest() in model.card.provenance["trained_on"].values()


def _joints_rad(recording: Recording, arm: Arm, rows: Array) -> Array | None:
    """Return the angles at those rows, if they are this arm's. A file does not name its arm."""
    if recording.joints is None or recording.joints.shape[1] != 2 * arm.joint_count:
        return None
    joints_rad = recording.joints[rows, : arm.joint_count]
    base = recording.base[rows]
    flange_in_base_m = unrotate(base.rotation, arm.flange_poses(joints_rad)[:, :3] - base.position)
    is_rigid = np.ptp(flange_in_base_m, axis=0).max() < _RIGID_M
    is_near = np.linalg.norm(flange_in_base_m[0]) < _MAX_MOUNT_M
    return joints_rad if is_rigid and is_near else None


def review_windows(windows: Windows, model: Model, arm: Arm, first_s: float = 0.0) -> Review:
    """Return the review of offline forecasts, on a recording that begins at `first_s`."""
    recording = windows.recording
    times_s = first_s + np.arange(len(recording)) * STEP_S
    tip = MeasuredTip(times_s, recording.tip[:, :3])
    kept = kept_rows(windows.rows.shape[1])
    made_s = times_s[windows.rows[:, 0]]
    kept_times_s = times_s[windows.rows[:, kept]]
    forecasts = Forecasts(OFFLINE, tip, made_s, kept_times_s, windows.tip[:, kept, :3])

    rods_m = windows.shape
    if rods_m is None:
        rods_m = np.stack([recording.base.position[windows.rows], windows.tip[..., :3]], axis=2)
    # A window's last row is the next one's first.
    steps = windows.rows.shape[1] - 1
    rows = np.append(np.arange(0, windows.rows[-1, -1], _FRAME_ROWS), windows.rows[-1, -1])
    numbers = np.minimum(rows // steps, len(rods_m) - 1)
    rods_m = rods_m[numbers, rows - steps * numbers]
    frames = Frames(times_s[rows], rods_m, _joints_rad(recording, arm, rows))

    reach_m = float(np.median(np.linalg.norm(recording.tip_in_base(), axis=1)))
    note = "The forecasts lie back to back, and each is given the base's true motion."
    return Review(recording.name, model, arm, frames, forecasts, reach_m, notes=[note])


def review_playback(recording: Recording, model: Model, with_plan: bool) -> Review:
    """Return the review of the noisy samples and the plans that `prb-net replay` would send."""
    settings = Settings()
    reviewer = Reviewer(settings, model, _PLAYBACK_START_S, WHOLE)
    for event in playback(recording, plan_s=settings.horizon if with_plan else 0.0):
        time_s = _PLAYBACK_START_S + event.time_s
        time_ns = round(1e9 * time_s)
        if event.kind == "plan":
            reviewer.predictor.set_plan(as_plan(event._replace(time_s=time_s)))
        elif event.kind == "robot":
            reviewer.add_robot(RobotSample(time_ns, "", tuple(event.value.tolist())), time_ns)
        else:
            reviewer.add_tip(TipSample(time_ns, "", tuple(event.value.tolist())), time_ns)
    review = reviewer.review(recording.name)
    rows = np.rint(review.frames.times_s / STEP_S).astype(int).clip(0, len(recording) - 1)
    review.frames = review.frames._replace(joints_rad=_joints_rad(recording, review.arm, rows))
    review.is_trained_on = is_trained_on(model, recording)
    plan = "with the arm's motion as a plan" if with_plan else "without a plan"
    review.notes.append(
        f"The file was replayed as noisy poses through the node's pipeline, {plan}."
    )
    return review
