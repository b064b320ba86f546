"""The command that turns one take into a model."""

import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.common.errors import SettingError
from prb_net_ros.common.files import atomic

_RIG_SUFFIX = ".rig.yaml"
_PLOT_SUFFIX = ".fit.png"


def fit(args: Arguments) -> None:
    """Fit a model to your rod, from one take of about half a minute. Needs no JAX.

    Given a bag with the marker on the tip, it also finds the mocap's frame, its delay and the
    mount, and writes them to a rig file. Further bags must share that rig; dataset files need none.

    Where the take has the joints' torques, the rig file also gets the rod's mass.

    With tip.source none and the mount in --params, it fits to the joints' torques instead, and
    needs --length. A plot goes beside the model. Existing files are replaced only on success.
    """
    from prb_net_ros.evaluation import plots
    from prb_net_ros.fitting.from_files import FitRequest, fit_files

    started_s = time.monotonic()

    def progress(step: str) -> None:
        print(f"[{time.monotonic() - started_s:4.1f} s] {step}", file=sys.stderr, flush=True)

    request = FitRequest(
        files=args.files,
        name=args.out.name,
        length_m=args.length,
        simulated=args.simulated,
        rig_of=partial(options.rig_of, args=args),
        progress=progress,
        warn=options.warn,
    )
    rig_path = args.rig or args.out.with_suffix(_RIG_SUFFIX)
    plot_path = args.out.with_suffix(_PLOT_SUFFIX)
    if os.path.realpath(rig_path) == os.path.realpath(args.out):
        raise SettingError("--rig and --out name the same file")
    options.check_outputs(args, [args.out, plot_path], args.files)
    if request.bags:
        options.check_outputs(args, [plot_path, rig_path], args.files, updates_params=True)
    write_rig = options.rig_writer(rig_path, args)

    outcome = fit_files(request)

    print("\n".join(outcome.report))
    with atomic(args.out) as unfinished:
        unfinished.write_bytes(outcome.model.content)
        plots.save(outcome.plot, plot_path)
        if outcome.rig:
            write_rig(outcome.rig)
    written = f"{args.out}, {rig_path}" if outcome.rig else args.out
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
