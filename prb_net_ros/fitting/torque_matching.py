"""Choosing a rod's stiffness and damping so that the network rings as the torques do."""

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

# How well frequencies and damping ratios are matched, as standard deviations of their logarithms.
_FREQUENCY_SIGMA = 0.01
_DAMPING_SIGMA = 0.25
# Damping ratios are offset by the least that a pause of a few seconds can show.
_MIN_DAMPING = 0.002
# The weight that holds the unknowns near their first guess.
_PRIOR_WEIGHT = 0.3
# Gravity adds this to a hanging beam's ω² L / g, and takes as much from an upright one's.
_GRAVITY_STIFFENING = 1.57
# The beam's own stiffness is taken to give at least this fraction of ω².
_MIN_ELASTIC_FRACTION = 0.15


class UniformRod(NamedTuple):
    """All that torques show of a rod. `log_ratio` is that of its stiff and its soft direction."""

    log_stiffness: float
    log_damping: float
    log_ratio: float


def _without_tip(take: TorqueTake) -> Recording:
    """Return a take for a model's card, which digests the torques where the tip would be."""
    times_s = np.arange(len(take.base)) * STEP_S
    return Recording(take.name, times_s, take.base, tip=take.torques_n_m[:, :6])


class Matcher:
    """Runs rods of one length through the takes.

    Attributes:
        axes: `[soft or stiff direction, y or z]` in the base frame.
    """

    def __init__(self, takes: Sequence[TorqueTake], length_m: float, axes: Array) -> None:
        self.axes = axes
        self._takes = takes
        self._length_m = length_m
        self._recordings = [_without_tip(take) for take in takes]
        downs = np.concatenate([-take.base.rotation[:, 2] for take in takes])
        # The pose in which gravity bends the rod most decides which way is down for the network.
        self._down = downs[np.argmax(np.linalg.norm(downs[:, 1:], axis=1))]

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
        """Return, for each take, the tip's place `[row, direction]` in the base frame."""
        _, model = self.package(rod)
        tips_m = [open_loop(model, take.base).tip_in_base() for take in self._takes]
        return [tip_m[:, 1:] @ self.axes.T for tip_m in tips_m]

    def mismatches(self, rod: UniformRod, modes: Sequence[Mode]) -> Array:
        """Return `[mode, frequency or damping]`: the logarithm of the model's over the measured."""
        deflections_m = self.deflections_m(rod)
        ratios = []
        for take, pause, direction, measured in modes:
            signal = deflections_m[take][pause.rows, direction, None]
            ours = fit_ring_down(signal, measured.frequency_hz)
            frequency = ours.frequency_hz / measured.frequency_hz
            damping = (ours.damping_ratio + _MIN_DAMPING) / (measured.damping_ratio + _MIN_DAMPING)
            ratios.append((frequency, damping))
        return np.log(ratios)

    def first_guess(self, soft: Sequence[Mode], log_ratio: float) -> UniformRod:
        """Return the rod whose ω² L / g, with gravity's part, is as measured in the soft modes."""
        upward = [self._takes[m.take].base.rotation[m.pause.rows.start, 2, 0] for m in soft]
        measured = (2 * np.pi * median_hz(soft)) ** 2 * self._length_m / GRAVITY_M_S2
        elastic = measured + _GRAVITY_STIFFENING * np.mean(upward)
        elastic = max(elastic, _MIN_ELASTIC_FRACTION * measured)
        stiffness = 2 * elastic / (1 + np.exp(-log_ratio))
        damping = np.median([mode.ring.damping_ratio for mode in soft]) + _MIN_DAMPING / 2
        return UniformRod(np.log(stiffness), np.log(damping), log_ratio)

    def fit(self, first: UniformRod, soft: Sequence[Mode], stiff: Sequence[Mode]) -> UniformRod:
        """Return the rod that matches the modes. Without stiff ones, its ratio stays as it is."""
        modes = [*soft, *stiff]
        swings = np.concatenate([_relative_swings(soft), _relative_swings(stiff)])
        weights = np.sqrt(swings)[:, None] / [_FREQUENCY_SIGMA, _DAMPING_SIGMA]
        free = 3 if stiff else 2

        # The unknowns are the changes plus one, because SciPy's steps are relative to them.
        def rod_at(unknowns: Array) -> UniformRod:
            return UniformRod(*(first + np.pad(unknowns - 1, (0, 3 - free))))

        def residuals(unknowns: Array) -> Array:
            weighted = self.mismatches(rod_at(unknowns), modes) * weights
            return np.append(weighted, _PRIOR_WEIGHT * (unknowns - 1))

        found = least_squares(
            residuals, np.ones(free), diff_step=0.04, loss="soft_l1", max_nfev=6, xtol=2e-3
        )
        return rod_at(found.x)


def _relative_swings(modes: Sequence[Mode]) -> Array:
    swings = np.array([mode.ring.swing for mode in modes])
    return np.asarray(swings / swings.max(initial=0.0))
