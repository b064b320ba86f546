"""Where copies of the first release's planner example import the simulator from."""

from prb_net_ros.training.simulation.simulate import simulate_rod

__all__ = ["simulate_rod"]
