"""The predictor node's statuses on /diagnostics, one for each part of the pipeline."""

import time
from collections import Counter
from typing import Any, NamedTuple

from rclpy.node import Node

from prb_net_ros.common.health import Finding, causes, describe
from prb_net_ros.forecasting.status import Status
from prb_net_ros.ros.nodes.diagnostics import REPORT_PERIOD_S, Diagnostics
from prb_net_ros.ros.nodes.subscription import DISCOVERY_PERIOD_S
from prb_net_ros.settings import AUTO

# The node is behind if this fraction of the robot's samples were overtaken by a newer one.
_BEHIND_FRACTION = 0.3


class NodeState(NamedTuple):
    """What the node knows, beside the predictor's status.

    Attributes:
        findings: Faults of its topics, its clock, the preview and the scene.
        sample_topics: The topic of the "robot" and of the "tip".
        plan_topic: The topic that the last plan came on.
        plan_values: Where the arm's gains come from, and what became of the waiting plan.
        learning: The values that `model: auto` reports; empty for any other model.
    """

    findings: list[Finding]
    sample_topics: dict[str, str]
    plan_topic: str
    plan_values: dict[str, str]
    learning: dict[str, Any]


class PredictorReport:
    """Publishes the statuses.

    Attributes:
        counts: Since the last report: "robot" and "tip" samples, "forecast"s, and samples that
            were "overtaken" by a newer one before their forecast was made.
    """

    def __init__(self, node: Node) -> None:
        self.counts: Counter[str] = Counter()
        self._diagnostics = Diagnostics(node)
        self._reported_s = time.monotonic()
        self._was_behind = False

    def is_due(self) -> bool:
        """Return whether this tick of the discovery timer is the nearest to the next report."""
        return time.monotonic() - self._reported_s > REPORT_PERIOD_S - DISCOVERY_PERIOD_S / 2

    def publish(self, status: Status, node: NodeState) -> None:
        """Report on the time since the last report."""
        now_s = time.monotonic()
        elapsed_s = now_s - self._reported_s
        findings = causes([*status.findings, *node.findings, *self._overload()])

        def add(part: str, subject: str, fine: str, **values: Any) -> None:
            for fault, count in status.fault_counts.items():
                source, code = fault.split(".")[:2]
                if source == part:
                    values[f"count.{code}"] = count
            own_findings = [finding for finding in findings if finding.source == part]
            self._diagnostics.add(part, subject, own_findings, fine, values)

        for role, topic in node.sample_topics.items():
            fine = "receiving samples" if self.counts[role] else "no sample has come lately"
            add(role, topic, fine, rate_hz=round(self.counts[role] / elapsed_s))
        add(
            "plan",
            node.plan_topic,
            status.source_in_words,
            source=status.source,
            announced=status.announced.value,
            **node.plan_values,
        )
        model = status.model
        add(
            "model",
            model.name if model else AUTO,
            model.card.summary() if model else "",
            score_m="" if status.score_m is None else f"{status.score_m:.4f}",
            simulated=bool(model and model.card.simulated),
            **node.learning,
        )
        forecast_hz = round(self.counts["forecast"] / elapsed_s)
        add("timing", "", self._activity(status), rate_hz=forecast_hz)
        self._diagnostics.publish()
        self._reported_s = now_s
        self.counts.clear()

    def _overload(self) -> list[Finding]:
        # One late report is no overload: a new subscriber's first message takes long to lay out.
        is_behind = self.counts["overtaken"] > _BEHIND_FRACTION * self.counts["robot"]
        is_overloaded = is_behind and self._was_behind
        self._was_behind = is_behind
        return [describe("timing.overload")] if is_overloaded else []

    def _activity(self, status: Status) -> str:
        """Return what the node has done since the last report, in words."""
        if self.counts["forecast"]:
            return "the node is forecasting"
        if status.model is None:
            return "the node is idle until it has a model"
        if not (status.is_ready and self.counts["robot"]):
            return "the node is idle until it has usable samples"
        return "the node is idle until someone subscribes to its forecasts"
