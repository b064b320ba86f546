"""The predictor's markers: when to draw them, and drawing them without holding forecasts up."""

from collections.abc import Iterator

from rclpy.node import Node
from visualization_msgs.msg import MarkerArray

from prb_net_ros.forecasting.forecast import Forecast
from prb_net_ros.forecasting.pacing import Pacer
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.ros.nodes.subscription import quiet_publisher
from prb_net_ros.ros.wire import markers

# Forecasts that are closer together than this leave no time for a whole drawing.
_MIN_TIME_FOR_DRAWING_S = 0.0018
# Between two stages of a drawing, the node catches up for so many forecasts.
_PAUSE = (None,) * 2


class Display:
    """A drawing takes as long as a forecast. Where those come quickly, it is spread over a few."""

    def __init__(self, node: Node, predictor: Predictor) -> None:
        self._predictor = predictor
        self._pacer = Pacer()
        self._publisher = quiet_publisher(node, MarkerArray, "~/markers", 1)
        self._stages: Iterator[None] | None = None

    def wants(self, time_s: float) -> bool:
        """Whether it has a use for a forecast at this time."""
        if self._stages is not None:
            return True
        is_due = self._pacer.is_due(time_s, self._predictor.settings.display_rate)
        return is_due and self._publisher.get_subscription_count() > 0

    def show(self, forecast: Forecast, time_s: float, stamp_ns: int, frame_id: str) -> None:
        """Go on with the drawing in hand, or start on this forecast."""
        predictor = self._predictor
        settings = predictor.settings
        if self._stages is None:
            self._pacer.served(time_s, settings.display_rate)
            self._stages = self._drawing(forecast, stamp_ns, frame_id)
        apart_s = max(1 / settings.rate, predictor.timing("robot").period_s)
        for _ in self._stages:
            if apart_s < _MIN_TIME_FOR_DRAWING_S:
                return
        self._stages = None

    def _drawing(self, forecast: Forecast, stamp_ns: int, frame_id: str) -> Iterator[None]:
        predictor = self._predictor
        model = predictor.model
        measured = predictor.measured_tip()
        lost = predictor.tip_lost
        if model is None:
            return
        shape = forecast.shape()
        yield from _PAUSE
        scene = markers.draw(forecast, shape, measured, model.card, lost)
        yield from _PAUSE
        rate_hz = predictor.settings.display_rate
        self._publisher.publish(markers.marker_message(scene, frame_id, stamp_ns, rate_hz))
