"""The whole of `prb-net fit`: from bags and dataset files to a model and a rig."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from prb_net_ros.common.errors import PrbNetError, SettingError, TrainingError
from prb_net_ros.evaluation import report
from prb_net_ros.fitting import rod_mass, sensor_checks, torques, workflow
from prb_net_ros.fitting.calibration.find_rig import CalibratedTake, find_rig
from prb_net_ros.fitting.calibration.robot_frame import with_frame_of_take
from prb_net_ros.fitting.rod_search import suitability
from prb_net_ros.fitting.rod_search.search import Progress
from prb_net_ros.fitting.torque_take import TorqueTake
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.bags.reader import is_bag, read_streams
from prb_net_ros.recordings.cleaning import clean
from prb_net_ros.recordings.dataset import Recording, read_dataset
from prb_net_ros.recordings.resampling import tip_recordings
from prb_net_ros.settings import Rig

# A mount that is kept is only rounded.
_SAME_MOUNT_M = 1e-4


def _size_bytes(bag: Path) -> int:
    files = list(bag.iterdir()) if bag.is_dir() else [bag]
    return sum(file.stat().st_size for file in files if file.exists())


@dataclass(frozen=True)
class FitRequest:
    """What the user asks of `fit`.

    Attributes:
        files: Bags and dataset files of one rod.
        name: The model's.
        length_m: From the clamp to the tip, if it has been measured.
        simulated: Whether the card is to say that the data are simulated.
        rig_of: Gives what is known of a bag's rig, or of the rig without any bag.
        progress: Told of each step.
        warn: Told of each take that is skipped.
    """

    files: list[Path]
    name: str
    length_m: float | None
    simulated: bool
    rig_of: Callable[[Path | None], Rig]
    progress: Progress
    warn: Callable[[str], None]

    @property
    def bags(self) -> list[Path]:
        """The bags, from the largest. The first usable one gives the calibration."""
        return sorted(filter(is_bag, self.files), key=_size_bytes, reverse=True)


class FitOutcome(NamedTuple):
    """The model, the rig unless there was no bag, the lines of the report, and a plot."""

    model: Model
    rig: Rig | None
    report: list[str]
    plot: Figure


def fit_files(request: FitRequest) -> FitOutcome:
    """Calibrate the rig from the largest bag, fit a model to all files, and weigh the rod."""
    request.progress("reading")
    first_bag = request.bags[0] if request.bags else None
    if not request.rig_of(first_bag).has_marker:
        return _from_torques(request)

    takes = _Takes(request)
    _for_each_bag(request, takes.add_bag)
    calibrated = takes.calibrated
    model, lines, held_back = workflow.fit(
        takes.recordings,
        request.name,
        request.progress,
        calibrated.estimate if calibrated else None,
        request.simulated,
        request.length_m,
        takes.has_given_mount,
    )
    plot = report.figure(held_back, f"{model.name}, held back from the fit")
    if calibrated is None:
        return FitOutcome(model, None, [*lines, rod_mass.NO_BAG], plot)

    rig, mass_line = rod_mass.with_rod_mass(calibrated.rig, takes.bag_with_joints, model)
    sensor_line = sensor_checks.summary(calibrated.recordings[0].sensor)
    lines = [*calibrated.summary, *lines, sensor_line, *calibrated.details, mass_line]
    return FitOutcome(model, rig, lines, plot)


class _Takes:
    """The recordings of all files, under the calibration that the first bag gives."""

    def __init__(self, request: FitRequest) -> None:
        self._request = request
        self.recordings = [read_dataset(path) for path in request.files if not is_bag(path)]
        self.calibrated: CalibratedTake | None = None
        self.bag_with_joints: Path | None = None
        # Dataset files come with their calibration.
        self.has_given_mount = True

    def add_bag(self, bag: Path) -> None:
        request = self._request
        rig = request.rig_of(bag)
        streams = read_streams(bag, rig)
        pieces: list[Recording]
        with streams.explained():
            if self.calibrated is None:
                rig, frame_notes = with_frame_of_take(rig, streams)
                self.calibrated = find_rig(streams, rig, request.length_m, request.progress)
                self.calibrated.details.extend(frame_notes)
                found_m = self.calibrated.rig.mount_translation
                self.has_given_mount = math.dist(found_m, rig.mount_translation) < _SAME_MOUNT_M
                self.bag_with_joints = bag if streams.has_joints else None
                pieces = self.calibrated.recordings
            else:
                rig = self.calibrated.rig
                pieces = tip_recordings(clean(streams, rig), rig)
                pieces = suitability.long_enough(pieces, suitability.MIN_PIECE_S)
        self.recordings += [replace(piece, name=self._name_of(bag)) for piece in pieces]

    def _name_of(self, bag: Path) -> str:
        names = [other.resolve().name for other in self._request.bags]
        are_distinct = len(set(names)) == len(names)
        if are_distinct:
            return bag.resolve().name
        return str(bag)


def _from_torques(request: FitRequest) -> FitOutcome:
    if len(request.bags) < len(request.files):
        raise SettingError("with tip.source none, fit takes bags: a dataset file has no torques")
    if request.length_m is None:
        raise SettingError("with tip.source none, give --length, from the clamp to the tip")
    takes: dict[Path, TorqueTake] = {}

    def add_bag(bag: Path) -> None:
        rig = request.rig_of(bag)
        takes[bag] = TorqueTake.of(bag.name, read_streams(bag, rig), rig)

    _for_each_bag(request, add_bag)
    model, lines, plot = torques.fit(
        list(takes.values()), request.length_m, request.name, request.progress, request.simulated
    )
    first_bag, first_take = next(iter(takes.items()))
    rig, mass_line = rod_mass.with_rod_mass(first_take.rig, first_bag, model)
    return FitOutcome(model, rig, [*lines, mass_line], plot)


def _for_each_bag(request: FitRequest, use: Callable[[Path], None]) -> None:
    """Call `use` for each bag. Of several files, a bag that it refuses is skipped and named."""
    problems = []
    for bag in request.bags:
        try:
            use(bag)
        except PrbNetError as error:
            problem = str(error) if str(bag) in str(error) else f"{bag}: {error}"
            if len(request.files) == 1 or not bag.exists():
                raise type(error)(problem) from error
            problems.append(problem)
    if len(problems) == len(request.files):
        raise TrainingError(f"no take is usable: {'; '.join(problems)}")
    for problem in problems:
        request.warn(f"skipped {problem}")
