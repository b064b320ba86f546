"""A bag's messages through the live pipeline, in the order in which a node would have got them."""

import heapq
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from prb_net_ros.common.errors import FileError, SettingError
from prb_net_ros.evaluation.review.recorded_forecasts import RecordedForecasts
from prb_net_ros.evaluation.review.recorded_plans import RecordedPlans
from prb_net_ros.evaluation.review.result import Review
from prb_net_ros.evaluation.review.reviewer import RATE_HZ, WHOLE, Reviewer
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.bags.reader import ARRIVAL, PARAMETERS_FILE, OpenBag, Streams
from prb_net_ros.recordings.bags.storage import Message
from prb_net_ros.settings import DEFAULT_FRAME, Settings

# The samples are replayed from this long before a window, for all that the pipeline learns.
_WARM_UP_S = 120.0
# The marker's samples may arrive this long after the time that they are for.
_LATE_S = 1.0
# A clock that is this young is a simulator's. It comes in steps of up to this, and lags between.
_SIMULATED_BEFORE_NS = 10**17
_CLOCK_STEP_NS = 110_000_000


def _folder_of(path: Path) -> Path:
    return path if path.is_dir() else path.parent


def bag_name(path: Path) -> str:
    """Return the name that a user knows a bag by."""
    is_a_folder = path.is_dir() or path.name == "metadata.yaml"
    return _folder_of(path).resolve().name if is_a_folder else path.name


def _is_trained_on(model: Model, path: Path) -> bool:
    """Return whether the model's card names this bag. Its labels are NAME@START+ROWS."""
    names = {label.rpartition("@")[0] for label in model.card.provenance["trained_on"]}
    return bool(names & {bag_name(path), path.stem, path.stem.removesuffix("_0")})


def _in_order(bag: OpenBag, streams: Streams, others: list[str]) -> Iterator[Message]:
    """Return the messages by their arrival, which a tool that rewrites a bag may not keep to."""
    sample_topics = list(dict.fromkeys(bag.sample_topics.values()))
    if streams.clock_steps_s:
        return bag.messages([*sample_topics, *others])
    by_topic = [bag.messages([name]) for name in (*sample_topics, *others)]
    return heapq.merge(*by_topic, key=lambda message: message[1])


class _Replay:
    """One pass through a bag."""

    def __init__(
        self, bag: OpenBag, streams: Streams, reviewer: Reviewer, is_our_take: bool
    ) -> None:
        settings = reviewer.predictor.settings
        # A take holds only topics that were asked for, but does not store plan_topics.
        takes_any = is_our_take and settings.plan_topics == Settings().plan_topics
        self.plans = RecordedPlans(bag, reviewer.predictor, takes_any)
        self.recorded = RecordedForecasts(bag, reviewer)
        self._bag = bag
        self._streams = streams
        self._reviewer = reviewer
        self._frame_id = ""
        self._is_simulated = "/clock" in bag.topics or streams.origin_ns < _SIMULATED_BEFORE_NS

    def run(self, first_s: float, last_s: float) -> None:
        """Replay the samples of that span, and every plan up to its end."""
        first_ns = self._streams.origin_ns + 1e9 * first_s
        if self._streams.clock_steps_s:
            first_ns = -np.inf
        others = [*self.plans.topics, *self.recorded.topics]
        for topic, arrival_ns, raw in _in_order(self._bag, self._streams, others):
            if self._reviewer.now_s > last_s:
                return
            if topic.name in self.plans.topics:
                self.plans.add(topic, arrival_ns * 1e-9, raw, self._frame_id)
            elif arrival_ns < first_ns:
                continue
            elif topic.name in self.recorded.topics:
                self.recorded.add(topic, raw)
            for role, name in self._bag.sample_topics.items():
                if name == topic.name:
                    self._add_sample(role, self._bag.sample(role, topic, raw), arrival_ns)

    def _add_sample(self, role: str, sample: Any, arrival_ns: int) -> None:
        if sample is None:
            return
        is_between_steps = self._is_simulated and 0 < sample.stamp_ns - arrival_ns < _CLOCK_STEP_NS
        if is_between_steps or not arrival_ns:
            arrival_ns = sample.stamp_ns
        if role == "tip":
            self._reviewer.add_tip(sample, arrival_ns)
            return
        settings = self._reviewer.predictor.settings
        self._frame_id = settings.frame_id or sample.frame_id or DEFAULT_FRAME
        self._reviewer.add_robot(sample, arrival_ns)


def _describe(review: Review, replay: _Replay, streams: Streams) -> None:
    """Add what the replay has used to the notes, and what it has not to the warnings."""
    topics = " and ".join(topic.name for role, topic in streams.topics.items() if role != "middle")
    review.notes.append(
        f"{topics} went through the node's pipeline in the order of their arrival, and "
        f"{RATE_HZ:g} forecasts a second were kept."
    )
    counts = [f"{count} on {name}" for name, count in replay.plans.counts.items()]
    review.notes.append(f"Plans: {', '.join(counts) or 'none'}.")
    review.warnings += streams.warnings
    for name in replay.plans.unheard:
        review.warnings.append(f"the plans on {name} are not used; add that topic to plan_topics")
    for name, problem in replay.recorded.problems.items():
        review.warnings.append(f"forecasts on {name} were skipped: {problem}")


def review_bag(
    path: Path,
    streams: Streams,
    settings: Settings,
    model: Model,
    window_s: tuple[float, float] = WHOLE,
) -> Review:
    """Return what the node would have made of a bag, whose `streams` have been read.

    Raises:
        SettingError: The window begins after the bag's end.
        FileError: The window has no usable sample of the robot.
    """
    first_s, last_s = window_s
    duration_s = np.nan_to_num(streams.robot[:, ARRIVAL]).max()
    if first_s > duration_s:
        raise SettingError(f"--window begins at {first_s:g} s, but {path} lasts {duration_s:.1f} s")
    reviewer = Reviewer(settings, model, streams.origin_ns * 1e-9, window_s)
    with ExitStack() as stack:
        is_our_take = (_folder_of(path) / PARAMETERS_FILE).is_file()
        replay = _Replay(OpenBag(path, settings, stack), streams, reviewer, is_our_take)
        replay.run(first_s - _WARM_UP_S, last_s + settings.horizon + _LATE_S)

    review = reviewer.review(bag_name(path))
    if len(review.frames.times_s) < 2:
        raise FileError(f"{path}: the robot has too few usable samples in that time")
    review.is_trained_on = _is_trained_on(model, path)
    if review.forecasts is not None:
        review.recorded = replay.recorded.against(review.forecasts.tip)
    _describe(review, replay, streams)
    return review
