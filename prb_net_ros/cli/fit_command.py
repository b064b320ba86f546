"""The command that turns one take into a model."""

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.errors import SettingError
from prb_net_ros.files import atomic
from prb_net_ros.parameter_files import write_parameters
from prb_net_ros.recordings.dataset import read_dataset

_RIG_SUFFIX = ".rig.yaml"


def fit(args: Arguments) -> None:
    """Fit a model to your rod, from one take of about half a minute. Needs no JAX.

    Given a bag with the marker on the tip, it also finds the mocap's frame, its delay and the
    mount, and writes them to a rig file. Further bags share that rig; dataset files need none.
    Existing files are replaced only on success.
    """
    from prb_net_ros.conversion import convert
    from prb_net_ros.fitting import extrinsics, workflow
    from prb_net_ros.recordings.bags.reader import is_bag

    started_s = time.monotonic()

    def progress(step: str) -> None:
        print(f"[{time.monotonic() - started_s:4.1f} s] {step}", file=sys.stderr, flush=True)

    bags, rig_path = list(filter(is_bag, args.files)), args.rig or args.out.with_suffix(_RIG_SUFFIX)
    for path in (args.out, rig_path)[: 1 + bool(bags)]:
        options.check_output(path, *args.files)
    if rig_path.resolve() == args.out.resolve():
        raise SettingError("--rig and --out name the same file")
    progress("reading")
    recordings, calibrated = [read_dataset(path) for path in args.files if path not in bags], None
    for bag in bags:
        streams, rig = options.read_bag(bag, args)
        with streams.explained():
            pieces = convert(streams, calibrated.rig).recordings if calibrated else None
            calibrated = calibrated or extrinsics.find_rig(streams, rig, args.length, progress)
        recordings += [replace(piece, name=bag.name) for piece in pieces or calibrated.recordings]
    model, report = workflow.fit(
        recordings,
        args.out.name,
        progress,
        calibrated and calibrated.estimate,
        args.simulated,
        args.length,
    )
    print(
        "\n".join([*(["The rig:", *calibrated.report] if calibrated else []), "The rod:", *report])
    )
    with atomic(args.out) as partial:
        partial.write_bytes(model.content)
        if calibrated:
            write_parameters(rig_path, calibrated.rig.calibration())
            print(f"wrote {rig_path}")
    print(f"wrote {args.out}")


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
