"""Random base motions for simulated training data."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.known_arms import DEFAULT_ARM
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array, continuous, multiply
from prb_net_ros.planning.excitation import smooth_step
from prb_net_ros.recordings.dataset import Recording

# Sines per axis of a random motion.
_TONES = 3
# This fraction of the motions is made mostly of recorded ones.
_REPLAYED_FRACTION = 0.55


class MotionStyle:
    """Draws base motions with the recordings' poses, directions and tempo, and some beyond.

    Attributes:
        homes: Each recording's mean rotation, as xyzw.
        paths: Its shift and rotation vector from its mean pose, over time.
        mixings: The matrix that gives six independent unit signals the covariance of that path.
        fractions: How often each recording is drawn. Livelier ones are drawn more often.
        tempi_hz: Frequencies, distributed as the power of the recordings' velocities is.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.homes = []
        self.mixings = []
        self.paths = []
        tempi_hz = []
        for recording in recordings:
            base = recording.base[::5]
            turns = Rotation.from_matrix(base.rotation)
            self.homes.append(turns.mean().as_quat())
            from_mean = turns * turns.mean().inv()
            offsets = np.hstack([base.position, from_mean.as_rotvec()])
            times_s = np.arange(len(offsets)) * 5 * STEP_S
            self.paths.append(CubicSpline(times_s, offsets - offsets.mean(0)))
            values, vectors = np.linalg.eigh(np.cov(offsets.T))
            self.mixings.append(vectors * np.sqrt(abs(values)))
            twist = np.hstack([base.velocity, 0.5 * base.angular_velocity])
            power = (abs(np.fft.rfft(twist, axis=0)) ** 2).sum(1) + 1e-12
            quantiles = np.searchsorted(np.cumsum(power) / power.sum(), np.arange(0.02, 1, 0.04))
            tempi_hz.append(np.fft.rfftfreq(len(twist), 5 * STEP_S)[quantiles])
        self.tempi_hz = np.maximum(np.concatenate(tempi_hz), 0.1)
        sizes = np.array([np.linalg.norm(mixing) for mixing in self.mixings]) + 1e-9
        self.fractions = sizes / sizes.sum()

    def _tones(self, rng: np.random.Generator, time_s: Array) -> Array:
        """Six independent signals of about unit size that start, pause and stop."""
        usual_hz = rng.choice(self.tempi_hz, (_TONES, 6)) * rng.lognormal(0, 0.25, (_TONES, 6))
        any_hz = np.exp(rng.uniform(np.log(0.08), np.log(3.0), (_TONES, 6)))
        tone_hz = np.where(rng.random((_TONES, 6)) < 0.65, usual_hz, any_hz)
        sizes = np.sqrt(2 * rng.dirichlet(np.full(_TONES, 0.5), 6).T)
        sizes *= np.minimum(1, (np.median(self.tempi_hz) * 1.3 / tone_hz) ** 1.7)
        phases = rng.uniform(0, 2 * np.pi, (_TONES, 6))
        # Slowing the clock to a halt leaves the base still wherever it happens to be.
        moving = np.ones_like(time_s)
        if rng.random() < 0.45:
            stop_s = rng.uniform(0.2, 0.9) * time_s[-1]
            ramp_s = rng.uniform(0.2, 2.0)
            restart_s = stop_s + ramp_s + rng.exponential(5.0)
            stopped = smooth_step((time_s - stop_s) / ramp_s)
            restarted = smooth_step((time_s - restart_s) / ramp_s)
            moving += restarted - stopped
        fading_in = smooth_step(time_s / rng.uniform(0.3, 1.5))
        clock_s = np.cumsum(moving * fading_in) * time_s[1]
        waves = sizes * np.sin(2 * np.pi * tone_hz * clock_s[:, None, None] + phases)
        return np.asarray(waves.sum(1))

    def _replayed(self, rng: np.random.Generator, time_s: Array) -> Array:
        """A stretch of one recording's motion, either way round, at a wandering pace."""
        path = self.paths[rng.choice(len(self.paths), p=self.fractions)]
        wander = CubicSpline(np.linspace(0, time_s[-1], 6), rng.normal(0, 0.08, 6))(time_s)
        pace = np.exp(wander + rng.normal(0, 0.1)) * smooth_step(time_s / rng.uniform(0.5, 1.5))
        progress = rng.uniform(0, 0.6) + np.cumsum(pace) * time_s[1] / path.x[-1]
        # It slows to a halt where the recording ends.
        progress = np.tanh(progress**8) ** (1 / 8)
        at_s = path.x[-1] * (progress if rng.random() < 0.5 else 1 - progress)
        return np.asarray(path(at_s) * rng.choice([-1, 1]))

    def draw(self, rng: np.random.Generator, time_s: Array, highest_rad: float) -> Array:
        """Poses `[time, xyz xyzw]` inside the Panda's Cartesian speed limits.

        Unless `highest_rad` is 0, the rod is mounted anew: at any roll, and pointing up to so high.
        """
        style = rng.choice(len(self.homes), p=self.fractions)
        offsets = self._tones(rng, time_s) @ self.mixings[style].T * rng.uniform(0.2, 1.9)
        sigma = np.repeat([0.05, 0.12], 3) * rng.uniform(0, 1.3) * rng.random(6)
        offsets += self._tones(rng, time_s) * sigma
        offsets *= min(1.0, rng.uniform(0.05, 6.0))
        # Random tones seldom pump the rod's swing as a purposeful motion does.
        if rng.random() < _REPLAYED_FRACTION:
            offsets *= rng.uniform(0, 0.5)
            offsets += self._replayed(rng, time_s) * rng.uniform(0.5, 1.25) * rng.normal(1, 0.15, 6)
            offsets += self._replayed(rng, time_s) * rng.uniform(0, 0.6) * rng.normal(0.5, 0.7, 6)
        rates = np.linalg.norm(np.diff(offsets, axis=0).reshape(-1, 2, 3), axis=2) / time_s[1]
        offsets /= max(1.0, (rates / DEFAULT_ARM.flange_speed).max())
        home = Rotation.from_rotvec(rng.normal(0, 0.07, 3)) * Rotation.from_quat(self.homes[style])
        if highest_rad:
            pitch = np.clip(rng.uniform(-highest_rad, 2.0), -np.pi / 2, np.pi / 2)
            home = Rotation.from_euler("YX", [pitch, rng.uniform(-np.pi, np.pi)])
        xyzw = multiply(Rotation.from_rotvec(offsets[:, 3:]).as_quat(), home.as_quat())
        return np.hstack([offsets[:, :3], continuous(xyzw)])
