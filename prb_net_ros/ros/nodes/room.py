"""The rod's clearance within the forecast, and news of the scene, from the helper process."""

import time
from concurrent.futures import Future

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Float64

from prb_net_ros.common.health import Finding, describe
from prb_net_ros.common.worker import WorkerEndedError
from prb_net_ros.forecasting.forecast import Forecast
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry import poses
from prb_net_ros.network.card import Card
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.planning.clearance.parts import Sweep
from prb_net_ros.planning.clearance.scene_file import scene_of
from prb_net_ros.planning.clearance.whole_rod import WholeRod
from prb_net_ros.ros import planning_scene
from prb_net_ros.ros.nodes.helper import Helper
from prb_net_ros.ros.nodes.preview_worker import RoomAnswer, RoomQuestion
from prb_net_ros.ros.nodes.scene_source import SceneLook, SceneOrigin
from prb_net_ros.ros.nodes.subscription import AutoSubscription, quiet_publisher
from prb_net_ros.settings import Settings

_CLEARANCE_PERIOD_S = 0.05
_MAX_WAIT_S = 0.2
# While nobody wants the clearance, the scene is looked at this often.
_SCENE_PERIOD_S = 1.0
# One row of so many is checked, and the 95% region is taken at so many rows.
_ROWS_APART = 5
_REGIONS = 5


def _sweep(forecast: Forecast, card: Card, settings: Settings) -> Sweep | None:
    """Return the forecast's shapes, with the radius of its 95% regions as their margin."""
    shapes_m = forecast.shape()
    if shapes_m is None:
        return None
    last_row = len(shapes_m) - 1
    rows = np.append(np.arange(0, last_row, _ROWS_APART), last_row)
    # The tip's path is corrected by the marker, and the shape is not.
    errors_m = np.linalg.norm(forecast.position[rows] - shapes_m[rows, -1], axis=1)
    if card.uncertainty:
        some_rows = np.linspace(0, last_row, _REGIONS).astype(int).tolist()
        # Across the rod, where the region is widest, each of two axes has half of the trace.
        traces_m2 = np.array([forecast.covariance(row).trace() for row in some_rows])
        radii_m = np.sqrt(CHI2_95 * traces_m2 / 2)
        errors_m += np.interp(rows, some_rows, radii_m)
    rod = WholeRod.of(card, poses.compose(settings.tool, settings.mount), settings.rod_diameter)
    directions = forecast.rollout.clamp_direction()[rows, 0]
    return rod.sweep(forecast.times_s[rows], shapes_m[rows].astype(float), directions, errors_m)


class RoomWatch:
    """Without a scene it does nothing. Call `poll` regularly, and `offer` when it `wants`.

    Attributes:
        origin: Where the scene comes from.
        look: The newest look at it.
    """

    def __init__(self, node: Node, predictor: Predictor, helper: Helper) -> None:
        # A bad file should stop the start, and not each plan later on.
        scene_of(predictor.settings)
        self.origin = SceneOrigin(predictor.settings, "", "")
        self.look = SceneLook()
        self._node = node
        self._predictor = predictor
        self._helper = helper
        self._publisher = quiet_publisher(node, Float64, "~/clearance", 1)
        self._monitored = AutoSubscription.resolve(node, planning_scene.MONITORED_TOPIC)
        self._service = AutoSubscription.resolve(node, planning_scene.SERVICE)
        self._is_wanted = False
        self._job: Future[RoomAnswer] | None = None
        self._asked_s = 0.0
        self._warning = ""

    def poll(self, frame_id: str) -> None:
        """Look for move_group, and take the helper's answer."""
        service = self._service if self._node.count_publishers(self._monitored) else ""
        self.origin = SceneOrigin(self._predictor.settings, service, frame_id)
        has_scene = self.origin.has_scene and bool(frame_id)
        self._is_wanted = has_scene and bool(self._publisher.get_subscription_count())
        if self._job and self._job.done():
            self._take(self._job)
        if not has_scene:
            self._warning = ""
        elif self._is_due(_SCENE_PERIOD_S):
            self._ask(None)

    def _take(self, job: Future[RoomAnswer]) -> None:
        self._job = None
        try:
            _, self.look, self._warning = job.result()
        except WorkerEndedError:
            self._helper.close()

    def _is_due(self, period_s: float) -> bool:
        return self._job is None and time.monotonic() - self._asked_s > period_s

    def _ask(self, sweep: Sweep | None) -> None:
        self._asked_s = time.monotonic()
        self._job = self._helper.ask(RoomQuestion(self.origin, sweep))
        self._job.add_done_callback(self._publish)

    def _publish(self, job: Future[RoomAnswer]) -> None:
        """This runs on the helper's thread, so that the answer does not wait for the next poll."""
        if job.exception() is None and job.result().clearance_m is not None:
            self._publisher.publish(Float64(data=job.result().clearance_m))

    def wants(self, is_busy: bool) -> bool:
        """Return whether it has a use for a forecast now. While the node `is_busy`, it can wait."""
        return self._is_wanted and self._is_due(_MAX_WAIT_S if is_busy else _CLEARANCE_PERIOD_S)

    def offer(self, forecast: Forecast, card: Card) -> None:
        """Have this forecast checked."""
        self._ask(_sweep(forecast, card, self._predictor.settings))

    def findings(self) -> list[Finding]:
        """Return what is not checked in the scene."""
        return [describe("plan.scene", self._warning)] if self._warning else []
