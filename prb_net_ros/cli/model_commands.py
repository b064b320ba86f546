"""Commands that make and use models."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from prb_net_ros.cli import evaluate_command, options
from prb_net_ros.cli.options import Arguments, Parser
from prb_net_ros.common.errors import FileError, SettingError
from prb_net_ros.common.files import check_writable, write_text
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.network.card import ARCHITECTURES
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import TIP_COLUMNS, Recording, read_dataset
from prb_net_ros.recordings.table import write_table
from prb_net_ros.training import defaults


def predict(args: Arguments) -> None:
    """Forecast from one row of a dataset file.

    Uses the tip up to that row only, and the base throughout. Writes STEPS + 1 rows of t,
    p_e_*, dp_e_* and the chain's points from base to end, node_0_x and so on.
    """
    options.check_outputs(args, [args.out], [args.file])
    model = Model.load(args.model)
    recording = read_dataset(args.file)
    rows = slice(args.start, args.start + args.steps + 1)
    if rows.stop > len(recording):
        raise SettingError(
            f"{args.file} ends at row {len(recording) - 1}, before row {rows.stop - 1}"
        )
    rollout = next(forecasts(model, recording, [args.start], args.steps))
    names = ["t", *TIP_COLUMNS]
    columns = [recording.time_s[rows], rollout.position[:, 0], rollout.velocity[:, 0]]
    if (shape := rollout.shape()) is not None:
        names += [f"node_{node}_{axis}" for node in range(shape.shape[2]) for axis in "xyz"]
        columns.append(shape.reshape(len(shape), -1))
    write_table(args.out, names, np.column_stack(columns))
    print(f"wrote {args.out}")


def _read_for_learning(paths: list[Path]) -> list[Recording]:
    from prb_net_ros.fitting.calibration.plausibility import impossible_arm_motion

    recordings = [read_dataset(path) for path in paths]
    for path, recording in zip(paths, recordings, strict=True):
        if problem := impossible_arm_motion(recording):
            raise FileError(f"{path}: {problem}")
    return recordings


def identify(args: Arguments) -> None:
    """Fit the analytic chain to recordings and print the rod's physical parameters.

    Motion reveals stiffness and damping per unit of mass only. Give --rod with the true
    diameters and density to get a true modulus.
    """
    from prb_net_ros.fitting.rod_search.suitability import learnable
    from prb_net_ros.recordings.rod_file import read_rod, write_rod
    from prb_net_ros.training.simulation import identify as fitting

    options.check_outputs(args, [args.out], args.files)
    recordings = learnable(_read_for_learning(args.files))
    if args.rod:
        first_guess = read_rod(args.rod)
    else:
        first_guess = fitting.guess_rod(recordings)
    found = fitting.identify(recordings, first_guess)
    print(found.describe())
    if args.out:
        write_rod(args.out, found.rod)
        print(f"wrote {args.out}")


def _training_settings(args: Arguments, **extra: Any) -> Any:
    from prb_net_ros.recordings.rod_file import read_rod
    from prb_net_ros.training.workflow import TrainingSettings

    rod = read_rod(args.rod) if args.rod else None
    return TrainingSettings(
        rod=rod, steps=args.steps, learning_rate=args.learning_rate, seed=args.seed, **extra
    )


def train(args: Arguments) -> None:
    """Train a model on dataset files and write it as one ONNX file.

    Try `fit` first. The default architecture starts from the same general network, fits a
    simulator to the recordings and learns from both, in a few minutes. If interrupted, the same
    command resumes from its checkpoint. An existing OUT is replaced only on success.
    """
    from prb_net_ros.training import workflow

    options.check_outputs(args, [args.out], [*args.files, *args.validate])
    recordings = _read_for_learning(args.files)
    validation = _read_for_learning(args.validate)
    settings = _training_settings(
        args,
        architecture=args.architecture,
        elements=args.elements,
        alpha_q=args.alpha_q,
        use_middle=not args.no_middle,
    )
    card = workflow.train(recordings, validation, settings, args.out, args.simulated, args.credit)
    error_cm = 100 * card.scores["position_rmse_m"]
    print(f"wrote {args.out}: {card.summary()}\nheld-out error over 1 s: {error_cm:.2f} cm")


def pretrain(args: Arguments) -> None:
    """Train the general network that `fit` and `train` start from, on simulation alone.

    It ships as models/general.npz, so only its developers need this. It takes about an hour
    on two cores. If interrupted, the same command resumes from its checkpoint.
    """
    from prb_net_ros.training.general.training import train_general
    from prb_net_ros.training.networks.optimise import Schedule

    check_writable(args.out)
    folder = args.out.with_name(
        f"{args.out.stem}.{args.steps}_{args.batches}_{args.seed}.checkpoint"
    )
    _, learning_rate = defaults.GENERAL_SCHEDULE
    schedule = Schedule(args.steps, learning_rate, args.seed, folder / "net.eqx")
    train_general(args.out, args.batches, schedule)
    shutil.rmtree(folder)
    print(f"wrote {args.out}")


def compare(args: Arguments) -> None:
    """Regenerate the paper's comparisons: models, horizons, element counts, α_q and speed.

    Trains eight models into OUT, skipping those already there, and scores every model in
    that folder and the analytic chain on the test file. Takes about half an hour.
    """
    from prb_net_ros.evaluation.report import table
    from prb_net_ros.training import comparison

    options.check_outputs(args, [args.out / "comparison.json"], [*args.files, args.test])
    recordings = _read_for_learning(args.files)
    settings = _training_settings(args)
    test = read_dataset(args.test)
    results = list(comparison.compare(recordings, test, settings, args.out, args.credit))
    write_text(args.out / "comparison.json", json.dumps(results, indent=2))
    rows = [["model", *(f"{h} s, cm" for h in comparison.HORIZONS_S), "middle cm", "rollout ms"]]
    for result in results:
        errors_m = [result["position_rmse_m"].get(h) for h in comparison.HORIZONS_S]
        errors_m.append(result["middle_to_chain_rmse_m"])
        numbers = ["" if error_m is None else f"{100 * error_m:.2f}" for error_m in errors_m]
        rows.append([result["model"], *numbers, f"{1e3 * result['rollout_s']:.2f}"])
    print(table(rows))


def _add_recordings(parser: Parser, needs_rod: bool = False) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="dataset files")
    text = "a shipped name (foam, aluminium) or a rod file with the geometry and a first guess"
    parser.add_argument("--rod", required=needs_rod, help=text)


def _add_schedule(parser: Parser) -> None:
    steps, rate = defaults.TRACKER_SCHEDULE
    paper_steps, paper_rate = defaults.PAPER_SCHEDULE
    parser.add_argument(
        "--steps",
        type=options.between(10, 1e7, int),
        help=f"default {steps:g}; {paper_steps:g} for the paper's models",
    )
    parser.add_argument(
        "--learning-rate",
        type=options.between(1e-6, 1e6),
        help=f"default {rate:g}; {paper_rate:g} for the paper's models",
    )
    options.add_number(parser, "--seed", 0, 0, 2**31, "of every random choice")
    parser.add_argument(
        "--credit", default="", help="who recorded the data, for the model's metadata"
    )


def register(commands: Any) -> None:
    """Add these commands."""
    parser = options.command(commands, identify)
    _add_recordings(parser)
    parser.add_argument("--out", type=Path, help="a rod file to write, for simulate and train")

    parser = options.command(commands, train)
    _add_recordings(parser)
    options.add_out(parser, "the model file to write")
    parser.add_argument(
        "--validate",
        nargs="+",
        type=Path,
        default=[],
        metavar="FILE",
        help="files to calibrate and score on (default: 15%% of the longest is held out)",
    )
    parser.add_argument(
        "--architecture",
        choices=ARCHITECTURES,
        default=ARCHITECTURES[0],
        help="default %(default)s; the others are the paper's",
    )
    _add_schedule(parser)
    parser.add_argument("--no-middle", action="store_true", help="ignore the middle marker")
    parser.add_argument(
        "--simulated", action="store_true", help="mark the model as trained on simulation"
    )
    options.add_number(parser, "--elements", 7, 1, 32, "joints of the paper's models")
    options.add_number(parser, "--alpha-q", 1.0, 0, 100, "their penalty on joint angles and rates")

    parser = options.command(commands, pretrain)
    options.add_out(parser, "the .npz file to write")
    options.add_number(
        parser, "--steps", defaults.GENERAL_SCHEDULE[0], 10, 1e7, "of gradient descent"
    )
    options.add_number(parser, "--batches", defaults.GENERAL_BATCHES, 1, 2000, "of 64 random rods")
    options.add_number(parser, "--seed", 0, 0, 2**31, "of every random choice")

    parser = options.command(commands, predict)
    parser.add_argument("file", type=Path, help="a dataset file")
    options.add_model(parser)
    options.add_number(parser, "--start", 0, 0, 1e8, "the data row to start at, counted from 0")
    options.add_number(parser, "--steps", 250, 0, 1e6, "steps of 4 ms")
    options.add_out(parser, "the CSV file to write")

    evaluate_command.register(commands)

    parser = options.command(commands, compare)
    _add_recordings(parser, needs_rod=True)
    parser.add_argument("--test", type=Path, required=True, help="the dataset file to score on")
    options.add_out(parser, "a folder for the models and comparison.json")
    _add_schedule(parser)
