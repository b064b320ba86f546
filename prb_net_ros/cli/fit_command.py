"""The command that turns one take into a model."""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.errors import PrbNetError, SettingError, TrainingError
from prb_net_ros.files import atomic
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.settings import Rig

_RIG_SUFFIX = ".rig.yaml"
_PLOT_SUFFIX = ".fit.png"


class _Outcome(NamedTuple):
    model: Any
    rig: Rig | None
    rig_bag: Path | None
    report: list[str]
    plot: Any


def _each_take(bags: list[Path], others: bool, use: Callable[[Path], None]) -> None:
    """Call `use` for each bag. Of several files, one without enough data is skipped and named."""
    unusable = []
    for bag in bags:
        try:
            use(bag)
        except PrbNetError as error:
            named = str(error) if str(bag) in str(error) else f"{bag}: {error}"
            if len(bags) + others == 1 or not bag.exists():
                raise type(error)(named) from error
            unusable.append(named)
    if bags and len(unusable) == len(bags) and not others:
        raise TrainingError(f"no take is usable: {'; '.join(unusable)}")
    for problem in unusable:
        options.warn(f"skipped {problem}")


def _size(bag: Path) -> int:
    return sum(
        path.stat().st_size for path in (bag.iterdir() if bag.is_dir() else [bag]) if path.exists()
    )


def _with_a_marker(args: Arguments, bags: list[Path], progress: Callable[[str], None]) -> _Outcome:
    from prb_net_ros.calibration.robot_frame import with_frame_of_take
    from prb_net_ros.evaluation import report
    from prb_net_ros.evaluation.metrics import Windows
    from prb_net_ros.fitting import extrinsics, suitability, workflow

    recordings = [read_dataset(path) for path in args.files if path not in bags]
    first: list[extrinsics.CalibratedTake] = []
    frame_notes: list[str] = []
    used: list[Path] = []

    unique = len({bag.resolve().name for bag in bags}) == len(bags)

    def add(bag: Path) -> None:
        streams, rig = options.read_bag(bag, args)
        with streams.explained():
            if first:
                pieces = extrinsics.recordings_under(streams, first[0].rig)
                pieces = suitability.long_enough(pieces, suitability.MIN_PIECE_S)
            else:
                rig, notes = with_frame_of_take(rig, streams)
                first.append(extrinsics.find_rig(streams, rig, args.length, progress))
                frame_notes.extend(notes)
                pieces = first[0].recordings
        recordings.extend(
            replace(piece, name=bag.resolve().name if unique else str(bag)) for piece in pieces
        )
        used.append(bag)

    _each_take(bags, bool(recordings), add)
    take = first[0] if first else None
    estimate = take.estimate if take else None
    model, lines, held_back = workflow.fit(
        recordings, args.out.name, progress, estimate, args.simulated, args.length
    )
    lines = [*take.summary, *lines, *take.details, *frame_notes] if take else lines
    plot = report.figure(
        Windows.run(model, held_back, 1.0), f"{model.name}, held back from the fit"
    )
    if take is None:
        return _Outcome(model, None, None, lines, plot)
    return _Outcome(model, take.rig, used[0], lines, plot)


def _from_torques(args: Arguments, bags: list[Path], progress: Callable[[str], None]) -> _Outcome:
    from prb_net_ros.fitting import torques
    from prb_net_ros.fitting.torque_take import TorqueTake

    if len(bags) < len(args.files):
        raise SettingError("with tip.source none, fit takes bags: a dataset file has no torques")
    if args.length is None:
        raise SettingError("with tip.source none, give --length, from the clamp to the tip")
    takes: list[TorqueTake] = []
    used: list[Path] = []

    def add(bag: Path) -> None:
        takes.append(TorqueTake.of(bag.name, *options.read_bag(bag, args)))
        used.append(bag)

    _each_take(bags, False, add)
    model, lines, plot = torques.fit(takes, args.length, args.out.name, progress, args.simulated)
    return _Outcome(model, takes[0].rig, used[0], lines, plot)


def fit(args: Arguments) -> None:
    """Fit a model to your rod, from one take of about half a minute. Needs no JAX.

    Given a bag with the marker on the tip, it also finds the mocap's frame, its delay and the
    mount, and writes them to a rig file. Further bags must share that rig; dataset files need none.

    Where the take has the joints' torques, the rig file also gets the rod's mass.

    With tip.source none and the mount in --params, it fits to the joints' torques instead, and
    needs --length. A plot goes beside the model. Existing files are replaced only on success.
    """
    from prb_net_ros.evaluation import plots
    from prb_net_ros.fitting.rod_mass import with_rod_mass
    from prb_net_ros.recordings.bags.reader import is_bag

    started_s = time.monotonic()

    def progress(step: str) -> None:
        print(f"[{time.monotonic() - started_s:4.1f} s] {step}", file=sys.stderr, flush=True)

    # The largest take gives the calibration.
    bags = sorted(filter(is_bag, args.files), key=_size, reverse=True)
    rig_path = args.rig or args.out.with_suffix(_RIG_SUFFIX)
    plot_path = args.out.with_suffix(_PLOT_SUFFIX)
    if os.path.realpath(rig_path) == os.path.realpath(args.out):
        raise SettingError("--rig and --out name the same file")
    options.check_outputs(args, [args.out, plot_path], args.files)
    if bags:
        options.check_outputs(args, [plot_path, rig_path], args.files, updates_params=True)
    write_rig = options.rig_writer(rig_path, args)
    progress("reading")
    has_marker = options.rig_of(bags[0] if bags else None, args).has_marker
    outcome = (_with_a_marker if has_marker else _from_torques)(args, bags, progress)
    rig = outcome.rig
    mass_line = "Mass: dataset files have no joint torques, so they cannot show the mass."
    if rig and outcome.rig_bag:
        rig, mass_line = with_rod_mass(rig, outcome.rig_bag, outcome.model)
    print("\n".join([*outcome.report, mass_line]))
    with atomic(args.out) as partial:
        partial.write_bytes(outcome.model.content)
        plots.save(outcome.plot, plot_path)
        if rig:
            write_rig(rig)
    written = f"{args.out}, {rig_path}" if rig else args.out
    print(f"wrote {written}, and the plot {plot_path}")


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, fit)
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="takes, bags or dataset files"
    )
    options.add_out(parser, "the model file to write")
    parser.add_argument(
        "--rig", type=Path, help=f"the rig file to write (default: OUT with {_RIG_SUFFIX})"
    )
    options.add_length(parser)
    options.add_rig(parser)
    parser.add_argument(
        "--simulated", action="store_true", help="mark the model as fitted to simulation"
    )
