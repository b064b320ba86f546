"""The forecasts that a node published while a bag was recorded."""

import re
from collections import Counter
from typing import Any

import numpy as np

from prb_net_ros.common.errors import MessageError
from prb_net_ros.evaluation.review.result import Forecasts, MeasuredTip, Prediction, kept_rows
from prb_net_ros.evaluation.review.reviewer import RATE_HZ, Reviewer
from prb_net_ros.forecasting.pacing import Pacer
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages import plans
from prb_net_ros.messages.samples import xyz_of
from prb_net_ros.recordings.bags.reader import OpenBag
from prb_net_ros.recordings.bags.storage import Topic

# The predictor's name in a topic's, in any namespace and with any suffix.
NODE = r"(?:^|/)prb_net[^/]*"
_PATH = "nav_msgs/msg/Path"
_TIP = "geometry_msgs/msg/PoseWithCovarianceStamped"
_OUTPUTS = {"path": _PATH, "trajectory": plans.CARTESIAN, "tip": _TIP}


def _is_forecast(topic: Topic) -> bool:
    match = re.search(rf"{NODE}/(\w+)$", topic.name)
    return match is not None and _OUTPUTS.get(match[1]) == topic.type_name


def _stamps_and_points(message: Any, type_name: str) -> tuple[list[float], list[list[float]]]:
    stamp_s = plans.seconds(message.header.stamp)
    if type_name == _TIP:
        return [stamp_s], [xyz_of(message.pose.pose.position)]
    if type_name == _PATH:
        stamps_s = [plans.seconds(each.header.stamp) for each in message.poses]
        return stamps_s, [xyz_of(each.pose.position) for each in message.poses]
    points = [point for point in message.points if point.transforms]
    stamps_s = [stamp_s + plans.seconds(point.time_from_start) for point in points]
    return stamps_s, [xyz_of(point.transforms[0].translation) for point in points]


def _position_covariance_m2(message: Any) -> Array:
    covariance_m2 = np.reshape(message.pose.covariance, (6, 6))[:3, :3]
    if not (np.isfinite(covariance_m2).all() and np.linalg.eigvalsh(covariance_m2)[0] > 0):
        raise MessageError("a covariance is not positive definite")
    return covariance_m2


class RecordedForecasts:
    """Keeps as many forecasts a second of each topic as the reviewer makes.

    Attributes:
        topics: Those whose messages `add` wants.
        problems: Why messages could not be used, by topic.
    """

    def __init__(self, bag: OpenBag, reviewer: Reviewer) -> None:
        self._bag = bag
        self._reviewer = reviewer
        self.topics = [name for name, topic in bag.topics.items() if _is_forecast(topic)]
        self.problems: dict[str, str] = {}
        self._pacers = {name: Pacer() for name in self.topics}
        self._predictions: dict[str, list[Prediction]] = {name: [] for name in self.topics}

    def add(self, topic: Topic, raw: bytes) -> None:
        """Take in one message, in its turn among the samples."""
        reviewer = self._reviewer
        pacer = self._pacers[topic.name]
        if not (reviewer.is_in_window(reviewer.now_s) and pacer.is_due(reviewer.now_s, RATE_HZ)):
            return
        pacer.served(reviewer.now_s, RATE_HZ)
        try:
            self._predictions[topic.name].append(self._prediction(topic, raw))
        except MessageError as error:
            self.problems[topic.name] = str(error)

    def _prediction(self, topic: Topic, raw: bytes) -> Prediction:
        message = self._bag.decode(topic, raw)
        stamps_s, points_m = _stamps_and_points(message, topic.type_name)
        if not stamps_s:
            raise MessageError("a forecast is empty")
        # The node stamps its forecasts on the robot's clock.
        robot = self._reviewer.predictor.timing("robot")
        times_s = np.array(stamps_s) + self._reviewer.since_start_s(robot.shift_s)
        if topic.type_name == _TIP:
            # It says only which time it is for.
            made_s = self._reviewer.since_start_s(robot.time_s)
            covariances_m2 = _position_covariance_m2(message)[None]
            return Prediction(made_s, times_s, np.array(points_m), covariances_m2)
        rows = kept_rows(len(times_s))
        return Prediction(float(times_s[0]), times_s[rows], np.array(points_m)[rows])

    def against(self, tip: MeasuredTip) -> list[Forecasts]:
        """Return each topic's forecasts. Those of an unusually short horizon are left out."""
        found = []
        for name, predictions in self._predictions.items():
            usable = [each for each in predictions if np.isfinite(each.made_s)]
            for row_count, _ in Counter(len(each.times_s) for each in usable).most_common(1):
                alike = [each for each in usable if len(each.times_s) == row_count]
                found.append(Forecasts.of(f"recorded on {name}", tip, alike))
        return found
