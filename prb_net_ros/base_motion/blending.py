"""The base's coming motion: a plan or the learned guess, joined to the measured state."""

from collections.abc import Callable

import numpy as np

from prb_net_ros.base_motion.extrapolation import ROOTS, FrequencyEstimator, continued
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array

_BLEND_S = 0.5
# Of a surprise in position, velocity and acceleration. The last is half noise.
_BELIEF = np.diag([1.0, 1.0, 0.5])
_POWERS, _EXPONENTS = np.arange(6.0), np.array([[0, ROOTS["auto"]]]).view(float)


def _blend_polynomials() -> Array:
    """`[power, derivative × (offset, its rate)]` of quintics that fade an offset to nothing."""
    poly = np.polynomial.Polynomial
    left = poly([1, -1 / _BLEND_S])
    fades = left**3 * poly([1, 3 / _BLEND_S, 6 / _BLEND_S**2]), left**3 * poly([0, 1, 3 / _BLEND_S])
    table = [[np.pad(fade.deriv(order).coef, (0, order)) for fade in fades] for order in range(3)]
    return np.moveaxis(np.array(table), -1, 0).reshape(6, 6)


def _waves(ahead_s: Array) -> Array:
    """`[time, (1, 0, Re exp(r t), Im exp(r t))]`."""
    waves: Array = np.exp(ahead_s[:, None].dot(_EXPONENTS).view(complex)).view(float)
    return waves


def _surprise_response() -> Array:
    """`[wave, derivative × surprise's derivative]`: `continued` is a sum of these waves."""
    ahead_s = np.linspace(0, 1, 8)
    paths = continued(_BELIEF[..., None], ahead_s, np.array([ROOTS["auto"]])).swapaxes(0, 1)
    return np.linalg.lstsq(_waves(ahead_s), paths.reshape(len(ahead_s), 9), rcond=None)[0]


_BLEND, _RESPONSE = _blend_polynomials(), _surprise_response()


def _past_the_end(
    end: Array, times_s: Array, trajectory: Trajectory, roots: Array, ensemble: Trajectory | None
) -> Array:
    """A plan that ends at rest stays there. Any other goes on, as the base has been going."""
    moving = (abs(end[1]).max(-1, keepdims=True) > 1e-3) & (not trajectory.abrupt)
    end[1:] *= moving
    if not moving.any():
        return end[:, None]
    if ensemble is None:
        return continued(end, times_s - trajectory.end_s, roots)
    usual = ensemble(np.append(trajectory.end_s, times_s)) * moving
    return continued(end - usual[:, 0], times_s - trajectory.end_s, roots) + usual[:, 1:]


class ReferenceBlender:
    """Gives `[time, derivative, candidate, xyz xyzw]`. Rows before `now_s` mean nothing.

    Forecasts ask for the same times until the network steps on. So the part that does not depend
    on the newest sample is kept, for as long as all that it was made from stays the same.
    """

    def __init__(self, frequencies: FrequencyEstimator) -> None:
        self._frequencies = frequencies
        self._made_from: tuple[object, ...] = ()
        self._rows = np.empty(0)

    def _kept(self, made_from: tuple[object, ...], make: Callable[[], Array]) -> Array:
        if made_from != self._made_from:
            self._rows, self._made_from = make().swapaxes(0, 1), made_from
        return self._rows

    def predicted(self, ensemble: Trajectory, now: Array, now_s: float, times_s: Array) -> Array:
        """The learned guess, plus the continuation of what the base has done unforeseen since."""

        def guessed() -> Array:
            curve = ensemble(times_s)
            curve[1:, times_s.searchsorted(ensemble.end_s, "right") :] = 0
            return curve

        rows = self._kept((times_s.tobytes(), ensemble), guessed)
        surprise = now - ensemble.at_instant(now_s)[:, 0]
        change = _waves(times_s - now_s).dot(_RESPONSE).reshape(-1, 3).dot(surprise)
        curve: Array = rows + change.reshape(rows.shape)
        return curve

    def planned(
        self,
        trajectory: Trajectory,
        now: Array,
        now_s: float,
        times_s: Array,
        continuation: str,
        ensemble: Trajectory | None,
    ) -> Array:
        """The course at `times_s`, starting from the measured `now[derivative, 7]`."""
        wanted, end_s = trajectory.at_instant(now_s)[:2], trajectory.end_s
        # q and -q are one rotation: the plan takes the measurement's sign.
        flipped = [alike < 0 for alike in wanted[0, :, 3:].dot(now[0, 3:]).tolist()]
        if any(flipped):
            wanted[:, flipped, 3:] *= -1
        beyond = (
            (continuation, ensemble, self._frequencies.updates) if times_s[-1] > end_s else None
        )

        def followed() -> Array:
            curve = trajectory(times_s)
            if any(flipped):
                curve[:, :, flipped, 3:] *= -1
            if beyond:
                past, roots = (
                    times_s.searchsorted(end_s, "right"),
                    self._frequencies.roots(continuation),
                )
                end = curve[:, -1].copy()
                curve[:, past:] = _past_the_end(end, times_s[past:], trajectory, roots, ensemble)
            return curve

        made_from = times_s.tobytes(), trajectory, trajectory.start_s, flipped, beyond
        # A batch's course is never asked for twice.
        rows = (
            self._kept(made_from, followed).copy()
            if len(flipped) == 1
            else followed().swapaxes(0, 1)
        )
        rows, offset = np.ascontiguousarray(rows), now[:2, None] - wanted
        if trajectory.abrupt:
            offset[1] = 0
        ahead_s = times_s[: times_s.searchsorted(now_s + _BLEND_S), None] - now_s
        change = (ahead_s**_POWERS).dot(_BLEND).reshape(-1, 2).dot(offset.reshape(2, -1))
        rows.reshape(-1, change.shape[1])[: len(change)] += change
        return rows
