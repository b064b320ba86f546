"""Choosing a rod's stiffness and damping so that the network rings as the torques do.

The general network is run through the takes' moves. A decaying sine is fitted to its tip in each
pause, as one was to the torques there. With f the frequency and ζ the damping ratio of each such
ring-down, the rod's parameters x minimise the squares of

    w ln(f_model / f_measured) / σ_f,    w ln(ζ_model / ζ_measured) / σ_ζ,    λ (x − x_first),

under a robust loss. w² is a ring-down's swing over the largest one in its direction.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from prb_net_ros.estimation.ringdown import fit_ring_down
from prb_net_ros.evaluation.offline import open_loop
from prb_net_ros.fitting.fitted_tracker import FittedTracker
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.first_guesses import strip_section
from prb_net_ros.fitting.rod_search.unknowns import SetUp
from prb_net_ros.fitting.torque_modes import Mode, median_hz
from prb_net_ros.fitting.torque_take import TorqueTake
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.export import Graph
from prb_net_ros.network.family import HIGHEST, LOWEST, RodParameters
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording

# σ_f, σ_ζ and λ are empirical. λ is weak: a change of 3 in a logarithm costs about one σ.
_LOG_FREQUENCY_SIGMA = 0.01
_LOG_DAMPING_SIGMA = 0.25
_PRIOR_WEIGHT = 0.3
# The least ζ that a pause of a few seconds can show. It is added to both, since ln 0 is infinite.
_DAMPING_RESOLUTION = 0.002
# Gravity adds this to a hanging beam's ω² L / g, and takes as much from an upright one's. It is
# Rayleigh's quotient for a cantilever's first mode under its own weight.
_GRAVITY_STIFFENING = 1.57
# A limp, hanging rod's ω² is nearly all gravity's, and the rest must stay positive. Empirical.
_MIN_ELASTIC_FRACTION = 0.15
# The solver's settings are empirical. It gets few evaluations, because each builds a network and
# runs it through every take. A difference step changes the frequency by about 2%.
_DIFFERENCE_STEP = 0.04
_MAX_EVALUATIONS = 6
_STEP_TOLERANCE = 2e-3


class UniformRod(NamedTuple):
    """All that torques show of a rod.

    Attributes:
        log_stiffness: ln(ω² L / g) without gravity, for the mean compliance of both directions.
        log_damping: ln ζ.
        log_ratio: The log of the stiff direction's stiffness over the soft one's.
    """

    log_stiffness: float
    log_damping: float
    log_ratio: float


class _TorqueRecording(Recording):
    """A take as a model's card lists it. No tip was measured, so its torques identify it."""

    def __init__(self, take: TorqueTake) -> None:
        rows = len(take.base)
        unknown_tip = np.full((rows, 6), np.nan)
        super().__init__(take.name, np.arange(rows) * STEP_S, take.base, unknown_tip)
        self._torques_n_m = take.torques_n_m

    def digest(self) -> str:
        """Return a hash of the first six joints' torques, which is what released cards hold."""
        content = self._torques_n_m[:, :6].round(6).tobytes()
        return hashlib.sha256(content).hexdigest()[:12]


class Matcher:
    """Runs rods of one length through the takes, and compares their ringing with the torques'.

    Attributes:
        axes: `[soft or stiff direction, y or z]` in the base frame.
    """

    def __init__(self, takes: Sequence[TorqueTake], length_m: float, axes: Array) -> None:
        self.axes = axes
        self._takes = takes
        self._length_m = length_m
        self._recordings = [_TorqueRecording(take) for take in takes]
        # A rotation's last row is the world's z in the base frame.
        downs = np.concatenate([-take.base.rotation[:, 2] for take in takes])
        # The pose in which gravity bends the rod most decides which way is down for the network.
        across_the_rod = np.linalg.norm(downs[:, 1:], axis=1)
        self._down = downs[np.argmax(across_the_rod)]

    def package(self, rod: UniformRod, name: str = "") -> tuple[Graph, Model]:
        """Return the general network for this rod."""
        section = strip_section(self.axes[0], self._down, rod.log_ratio)
        parameters = RodParameters(
            self._length_m, rod.log_stiffness, rod.log_damping, section.anisotropy
        )
        parameters = RodParameters(*np.clip(parameters, LOWEST, HIGHEST).tolist())
        estimate = RodEstimate(SetUp(parameters), section.axes)
        return FittedTracker.of(estimate).package(self._recordings, name)

    def deflections_m(self, rod: UniformRod) -> list[Array]:
        """Return, for each take, the tip's position along `axes`, as `[row, soft or stiff]`."""
        _, model = self.package(rod)
        tips_m = [open_loop(model, take.base).tip_in_base() for take in self._takes]
        return [tip_m[:, 1:] @ self.axes.T for tip_m in tips_m]

    def mismatches(self, rod: UniformRod, modes: Sequence[Mode]) -> Array:
        """Return `[mode, frequency or damping]`: the logarithm of the model's over the measured."""
        deflections_m = self.deflections_m(rod)
        ratios = []
        for take, pause, direction, measured in modes:
            signal = deflections_m[take][pause.rows, direction, None]
            modelled = fit_ring_down(signal, measured.frequency_hz)
            modelled_damping = modelled.damping_ratio + _DAMPING_RESOLUTION
            measured_damping = measured.damping_ratio + _DAMPING_RESOLUTION
            frequency_ratio = modelled.frequency_hz / measured.frequency_hz
            ratios.append((frequency_ratio, modelled_damping / measured_damping))
        return np.log(ratios)

    def _rise(self, mode: Mode) -> float:
        """Return the sine of the rod's elevation in a pause: 1 if upright, and −1 if hanging."""
        rod_in_world = self._takes[mode.take].base.rotation[mode.pause.rows.start, :, 0]
        return float(rod_in_world[2])

    def first_guess(self, soft: Sequence[Mode], log_ratio: float) -> UniformRod:
        """Return the rod that beam theory gives for the soft direction's ring-downs.

        The measured ω² L / g is the elastic one less 1.57 times the sine of the rod's elevation.
        """
        measured = (2 * np.pi * median_hz(soft)) ** 2 * self._length_m / GRAVITY_M_S2
        rise = float(np.mean([self._rise(mode) for mode in soft]))
        elastic = max(measured + _GRAVITY_STIFFENING * rise, _MIN_ELASTIC_FRACTION * measured)
        # The soft direction's compliance is 2 / (1 + 1 / ratio) times the mean of both.
        stiffness = 2 * elastic / (1 + np.exp(-log_ratio))
        damping = np.median([mode.ring.damping_ratio for mode in soft]) + _DAMPING_RESOLUTION / 2
        return UniformRod(np.log(stiffness), np.log(damping), log_ratio)

    def fit(self, first: UniformRod, soft: Sequence[Mode], stiff: Sequence[Mode]) -> UniformRod:
        """Return the rod that matches the modes. Without stiff ones, its ratio stays as it is."""
        modes = [*soft, *stiff]
        swings = np.concatenate([_relative_swings(soft), _relative_swings(stiff)])
        weights = np.sqrt(swings)[:, None] / [_LOG_FREQUENCY_SIGMA, _LOG_DAMPING_SIGMA]
        # `log_ratio` is the last of the three.
        unknown_count = 3 if stiff else 2

        # The unknowns are 1 + x − x_first, because SciPy's difference steps are relative to them.
        def rod_at(unknowns: Array) -> UniformRod:
            values = np.array(first)
            values[:unknown_count] += unknowns - 1
            return UniformRod(*values)

        def residuals(unknowns: Array) -> Array:
            weighted = self.mismatches(rod_at(unknowns), modes) * weights
            return np.append(weighted, _PRIOR_WEIGHT * (unknowns - 1))

        found = least_squares(
            residuals,
            np.ones(unknown_count),
            diff_step=_DIFFERENCE_STEP,
            loss="soft_l1",
            max_nfev=_MAX_EVALUATIONS,
            xtol=_STEP_TOLERANCE,
        )
        return rod_at(found.x)


def _relative_swings(modes: Sequence[Mode]) -> Array:
    """Return each ring-down's swing over the largest, shape (modes,)."""
    if not modes:
        return np.empty(0)
    swings = np.array([mode.ring.swing for mode in modes])
    return np.asarray(swings / swings.max())
