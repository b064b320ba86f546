"""Offline scores, by the paper's method."""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.common.errors import SettingError
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording


def distance_to_chain(points: Array, nodes: Array) -> Array:
    """Distance from `points[..., xyz]` to the polylines `nodes[..., node, xyz]`."""
    links = np.diff(nodes, axis=-2)
    offsets = points[..., None, :] - nodes[..., :-1, :]
    squared_lengths = (links**2).sum(-1) + 1e-12
    # The nearest point of each link is this fraction of the way along it.
    fractions = np.clip((offsets * links).sum(-1) / squared_lengths, 0, 1)
    distances = np.linalg.norm(offsets - fractions[..., None] * links, axis=-1)
    return distances.min(-1)


@dataclass
class Windows:
    """Back-to-back forecasts over one recording, as arrays `[window, step, ...]`."""

    recording: Recording
    rows: Array
    tip: Array
    shape: Array | None

    @classmethod
    def run(cls, model: Model, recording: Recording, horizon_s: float) -> "Windows":
        """Windows start at rows 0, N, 2N, ... and hold steps 0 to N."""
        steps = round(horizon_s / STEP_S)
        if not 0 < steps < len(recording):
            duration_s = (len(recording) - 1) * STEP_S
            raise SettingError(
                f"a horizon of {horizon_s:g} s does not fit {recording.name} ({duration_s:.2f} s)"
            )
        starts = np.arange(0, len(recording) - steps, steps)
        tips = []
        shapes = []
        for rollout in forecasts(model, recording, starts.tolist(), steps):
            tips.append(np.hstack([rollout.position[:, 0], rollout.velocity[:, 0]]))
            if (shape := rollout.shape()) is not None:
                shapes.append(shape[:, 0])
        rows = starts[:, None] + np.arange(steps + 1)
        return cls(recording, rows, np.stack(tips), np.stack(shapes) if shapes else None)

    def errors(self) -> Array:
        """Predicted minus measured position and velocity."""
        return self.tip - self.recording.tip[self.rows]

    def error_by_step(self) -> tuple[Array, Array]:
        """RMS position error at each step: the model's, and that of constant velocity."""
        truth = self.recording.tip[self.rows]
        ahead_s = np.arange(self.rows.shape[1])[:, None] * STEP_S
        straight = truth[:, :1, :3] + ahead_s * truth[:, :1, 3:]
        return rms(self.errors()[..., :3], 0), rms(straight - truth[..., :3], 0)

    def scores(self) -> dict[str, float]:
        """RMS errors in SI units."""
        errors = self.errors()
        scores = {
            "position_rmse_m": float(rms(errors[..., :3])),
            "velocity_rmse_m_s": float(rms(errors[..., 3:])),
            "step0_rmse_m": float(rms(errors[:, 0, :3])),
        }
        if self.shape is not None and self.recording.middle is not None:
            distances = distance_to_chain(self.recording.middle[self.rows, :3], self.shape)
            scores["middle_to_chain_rmse_m"] = float(rms(distances[..., None]))
        return scores
