"""The node's side of `model: auto`: handing samples on, going over to new models, and saving."""

import time
from pathlib import Path
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from prb_net_ros.common.errors import FileError
from prb_net_ros.common.files import unused, write_bytes
from prb_net_ros.common.health import Finding, describe
from prb_net_ros.fitting.background import BackgroundLearner
from prb_net_ros.forecasting.predictor import Predictor


class AutoModel:
    """Runs the learner, and hands each model that it fits to the predictor.

    Attributes:
        status: What the learner last reported.
        count: The number of models so far.
    """

    def __init__(self, node: Node, predictor: Predictor) -> None:
        self._node = node
        self._predictor = predictor
        self.background = BackgroundLearner(predictor.settings.mount)
        self.status = "the fitting process is starting"
        self.count = 0
        self._failure: str | None = None
        node.create_service(Trigger, "~/save_model", self._save)

    def poll(self) -> None:
        """Take in what the learner has to say."""
        while not self.background.news.empty():
            self.status, model, failure = self.background.news.get()
            self._failure = failure or self._failure
            if model is not None:
                self._predictor.use_model(model)
                self.count += 1
                self._failure = None
                self._node.get_logger().info(f"model {self.count}: {self.status}")

    def findings(self) -> list[Finding]:
        """Return why there is no model, or why the last fit gave none."""
        if self._predictor.model is None:
            return [describe("model.learning", self._failure or self.status)]
        if self._failure:
            return [describe("model.fit", self._failure)]
        return []

    def _save(self, _: Any, response: Any) -> Any:
        if (model := self._predictor.model) is None:
            response.message = f"there is no model yet; {self.status}"
            return response
        path = unused(Path(time.strftime("rod_%Y-%m-%d_%H-%M-%S.onnx")).resolve())
        try:
            write_bytes(path, model.content)
            response.success = True
            response.message = str(path)
        except FileError as error:
            response.message = str(error)
        return response
