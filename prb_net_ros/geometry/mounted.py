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
        if candidates != 1:
            return None
        return self._curve.swapaxes(0, 1).reshape(times, -1)

    def __getattr__(self, name: str) -> Any:
        """Compute all of `Motion`'s fields when the first of them is read."""
        if name not in Motion.__dataclass_fields__:
            raise AttributeError(name)
        motion = Motion.from_curve(self._curve).attach(self.mount)
        vars(self).update(vars(motion))
        return vars(self)[name]

    def __getitem__(self, index: Any) -> Motion:
        # The curve's first axis is the derivative.
        curve_index = (slice(None), *np.index_exp[index])
        part = MountedMotion(self._curve[curve_index], self.mount)
        for name in Motion.__dataclass_fields__:
            is_computed = name in vars(self)
            if is_computed:
                setattr(part, name, getattr(self, name)[index])
        return part
