"""Where copies of the first release's planner example import the rod from."""

from prb_net_ros.recordings.rod_file import Rod, read_rod

__all__ = ["Rod", "read_rod"]
