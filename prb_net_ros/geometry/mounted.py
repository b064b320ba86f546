"""The motion of the rod's base, computed from the robot's only when it is needed."""

from typing import Any

import numpy as np

from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array


class MountedMotion(Motion):
    """A lazy `Motion.from_curve(curve).attach(mount)`. A single forecast needs only the curve."""

    def __init__(self, curve: Array, mount: Floats) -> None:
        self._curve = curve
        self.mount = mount
        self.reported_position = curve[0, ..., :3]

    def single_rows(self) -> Array | None:
        """The curve as `[time, derivative × xyz xyzw]`; None for several candidates."""
        _, times, candidates, _ = self._curve.shape
        return self._curve.swapaxes(0, 1).reshape(times, -1) if candidates == 1 else None

    def __getattr__(self, name: str) -> Any:
        """Compute all of `Motion`'s fields when the first of them is read."""
        if name not in Motion.__dataclass_fields__:
            raise AttributeError(name)
        vars(self).update(vars(Motion.from_curve(self._curve).attach(self.mount)))
        return vars(self)[name]

    def __getitem__(self, index: Any) -> Motion:
        part = MountedMotion(self._curve[(slice(None), *np.index_exp[index])], self.mount)
        known = vars(self).keys() & Motion.__dataclass_fields__
        vars(part).update({name: vars(self)[name][index] for name in known})
        return part
