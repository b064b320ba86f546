"""Giving decoded samples to a predictor, in the same way for nodes and for bags."""

from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.messages.samples import RobotSample, TipSample


def add_robot_sample(predictor: Predictor, sample: RobotSample, now_ns: int) -> bool:
    """Give a predictor a decoded sample of the robot, and return whether it was used."""
    return predictor.add_robot(
        sample.stamp_ns * 1e-9 or None,
        sample.pose,
        now_ns * 1e-9,
        joints=sample.joints,
        tool=sample.tool,
        stopped=sample.stopped,
    )


def add_tip_sample(predictor: Predictor, sample: TipSample, now_ns: int) -> bool:
    """The same for the tip."""
    return predictor.add_tip(sample.stamp_ns * 1e-9 or None, sample.position, now_ns * 1e-9)
