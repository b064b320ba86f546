"""The made-up arm of lab_arm.urdf, with its limits."""

from pathlib import Path

import numpy as np
import yaml

from prb_net_ros.arm.described_arm import described_arm
from prb_net_ros.settings.parameter_files import write_parameters

URDF = Path(__file__).with_name("lab_arm.urdf")
TEXT = URDF.read_text()
ARM = described_arm(str(URDF))
NAMES = ["pan", "lift", "elbow", "roll", "wrist_lift", "twist"]
START_RAD = np.array([-0.2, 0.2, -0.2, 0.3, -0.6, 0.1])
ACCELERATION_RAD_S2 = 6.0


def changed(*old_and_new):
    """Return the URDF's text with some replacements."""
    text = TEXT
    for old, new in zip(old_and_new[::2], old_and_new[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def write_limits(folder, names=NAMES):
    entry = {"has_acceleration_limits": True, "max_acceleration": ACCELERATION_RAD_S2}
    path = folder / "joint_limits.yaml"
    path.write_text(yaml.safe_dump({"joint_limits": {name: dict(entry) for name in names}}))
    return path


def write_params(folder, **more):
    """Return a parameter file with the limits, and these values with `_` for `.`."""
    values = {name.replace("_", ".", 1): value for name, value in more.items()}
    write_parameters(folder / "arm.yaml", {"robot.limits": str(write_limits(folder)), **values})
    return folder / "arm.yaml"
