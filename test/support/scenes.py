"""A level rod on the ready arm, and a pole that it meets when joint 1 turns by 0.2 rad."""

from prb_net_ros import Settings
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT

LEVEL_ROD = {
    "model": "aluminium_rod",
    "mount.translation": list(LEVEL_MOUNT[:3]),
    "mount.rotation": list(LEVEL_MOUNT[3:]),
}
LEVEL_SETTINGS = Settings(mount_translation=LEVEL_MOUNT[:3], mount_rotation=LEVEL_MOUNT[3:])


def write_pole(folder, y_m=0.35):
    """Replace the scene in one step, so that a running node never reads half of it."""
    draft = folder / "draft"
    draft.write_text(f"lab\n* pole\n1\ncylinder\n0.01 3\n1.9 {y_m} 0\n0 0 0 1\n0 0 0 0\n.\n")
    return draft.replace(folder / "lab.scene")
