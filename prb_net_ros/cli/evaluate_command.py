"""The command that scores a model on bags and on dataset files."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.common.errors import FileError, PrbNetError, SettingError
from prb_net_ros.common.files import numbered
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import MAX_DURATION_S, Recording, read_dataset
from prb_net_ros.settings import AUTO, DEFAULT_MODEL, Rig, Settings, from_parameters
from prb_net_ros.settings.parameter_files import overridden

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from prb_net_ros.evaluation.metrics import Windows
    from prb_net_ros.evaluation.pages.content import Chapter
    from prb_net_ros.evaluation.review.result import Review

_DEFAULT_HORIZON_S = 1.0
# The terminal lists so many of a bag's faults.
_PRINTED_FAULTS = 20


class _Scored(NamedTuple):
    """One file's rows of scores, and its review at the first horizon. A bag has no `windows`."""

    results: list[dict[str, Any]]
    review: Review
    rig: Rig
    windows: Windows | None = None

    def chapter(self, chapter_count: int = 1) -> Chapter:
        from prb_net_ros.evaluation.pages.review_chapter import review_chapter
        from prb_net_ros.planning.clearance.scene_file import scene_of

        scene = None
        try:
            scene = scene_of(self.rig)
        except PrbNetError as error:
            # A take names the scene's file on the computer that recorded it.
            self.review.notes.append(f"The scene is not drawn: {error}.")
        return review_chapter(self.review, self.results, scene, chapter_count)

    def figure(self) -> Figure:
        from prb_net_ros.evaluation import report
        from prb_net_ros.evaluation.pages.figure import chapter_figure

        if self.windows is None:
            return chapter_figure(self.chapter())
        return report.figure(self.windows, self.review.model.name)


def _model_name(args: Arguments) -> tuple[str, bool]:
    """Return the model to use, and whether the user has named it."""
    name = args.model or options.read_params(args).get("model")
    if name == AUTO:
        raise SettingError(
            f"only the node can use model {AUTO}; give --model, such as `fit` writes"
        )
    return str(name or DEFAULT_MODEL), bool(name)


def _score_bag(path: Path, model: Model, args: Arguments) -> _Scored:
    from prb_net_ros.evaluation.review import findings
    from prb_net_ros.evaluation.review.bag import review_bag
    from prb_net_ros.evaluation.review.reviewer import WHOLE
    from prb_net_ros.recordings.resampling import with_tf

    streams, rig = options.read_bag(path, args)
    rig = with_tf(streams, rig)
    values = overridden(options.read_params(args), rig.parameters())
    if streams.has_joints and rig.mount == poses.IDENTITY:
        streams.warn("no mount is set; give the rig file with --params")
    results: list[dict[str, Any]] = []
    reviews = []
    for horizon_s in args.horizon or [None]:
        if horizon_s is not None:
            values["horizon"] = horizon_s
        settings = from_parameters(Settings, values)
        review = review_bag(path, streams, settings, model, args.window or WHOLE)
        if review.forecasts is None:
            for warning in findings.warnings(review):
                options.warn(warning)
            reason = findings.why_no_forecast(review)
            raise FileError(f"{path} gives no forecast with {model.name}: {reason}")
        # What a node has recorded is the same for each horizon.
        results += [row for row in findings.results(review) if row not in results]
        reviews.append(review)
    for review in reviews[1:]:
        reviews[0].warnings += findings.unscored(review)
    return _Scored(results, reviews[0], rig)


def _within(recording: Recording, window_s: tuple[float, float]) -> Recording:
    first, last = (round(time_s / STEP_S) for time_s in window_s)
    if first >= len(recording) - 1:
        lasts = f"{recording.name} lasts {(len(recording) - 1) * STEP_S:.1f} s"
        raise SettingError(f"--window begins at {window_s[0]:g} s, but {lasts}")
    return recording[first : last + 1]


def _score_dataset(path: Path, model: Model, args: Arguments) -> _Scored:
    from prb_net_ros.evaluation import live
    from prb_net_ros.evaluation.metrics import Windows
    from prb_net_ros.evaluation.review import dataset

    rig = options.rig_of(None, args)
    whole = read_dataset(path)
    trained_on = dataset.is_trained_on(model, whole)
    window_s = args.window or (0.0, MAX_DURATION_S)
    recording = _within(whole, window_s)
    results = []
    runs = []
    for horizon_s in args.horizon or [_DEFAULT_HORIZON_S]:
        runs.append(Windows.run(model, recording, horizon_s))
        modes = {dataset.OFFLINE: runs[-1].scores()}
        for source in live.SOURCES if args.live else ():
            live_run = live.LiveRun.run(model, recording, source, horizon_s)
            modes[f"live, {source}"] = live_run.scores()
        about = {"file": path.name, "horizon_s": horizon_s, "trained_on": trained_on}
        results += [{**about, "mode": mode, **scores} for mode, scores in modes.items()]
    review = dataset.review_windows(runs[0], model, rig.arm, window_s[0])
    review.is_trained_on = trained_on
    return _Scored(results, review, rig, runs[0])


def _write_page(path: Path, scored: list[_Scored], model: Model) -> None:
    from prb_net_ros.evaluation.pages.writing import MAX_CHAPTERS, write_page

    if len(scored) == 1:
        write_page(path, [scored[0].chapter()])
        return
    shown = scored[:MAX_CHAPTERS]
    chapters = [replace(each.chapter(len(shown)), title=each.review.name) for each in shown]
    lead = f"The model {model.name} forecast the tip in {len(scored)} recordings"
    errors_m = [row["position_rmse_m"] for each in scored for row in each.results[:1]]
    if errors_m:
        lead += f", and missed by {100 * min(errors_m):.2f} to {100 * max(errors_m):.2f} cm RMS"
    if len(scored) > MAX_CHAPTERS:
        lead += f". The first {MAX_CHAPTERS} are shown"
    write_page(path, chapters, "Forecasts of the rod's tip", f"{lead}.")


def _print_json(scored: list[_Scored], model: Model, warnings: list[str]) -> None:
    faults = []
    for each in scored:
        for fault in each.review.faults:
            span = {"from_s": round(fault.first_s, 2), "to_s": round(fault.last_s, 2)}
            faults.append({"file": each.review.name, **span, **fault.finding._asdict()})
    results = [row for each in scored for row in each.results]
    content = {"model": model.name, "results": results, "faults": faults, "warnings": warnings}
    print(json.dumps(content, indent=2))


def _print_text(scored: list[_Scored], model: Model, is_named: bool) -> None:
    from prb_net_ros.evaluation import report

    default = "" if is_named else " (the default; give yours with --model)"
    print(f"{model.name}: {model.card.summary()}{default}")
    results = [row for each in scored for row in each.results]
    print(report.table(report.cells(results)) if results else "no measured tip, so no score")
    for review in (each.review for each in scored):
        for fault in review.faults[:_PRINTED_FAULTS]:
            span = f"{review.name}, {fault.first_s:.1f} to {fault.last_s:.1f} s"
            print(f"{span}: {fault.name}: {fault.finding.text}")
        if len(review.faults) > _PRINTED_FAULTS:
            print(f"and {len(review.faults) - _PRINTED_FAULTS} more faults, which --json lists")


def evaluate(args: Arguments) -> None:
    """Score a model on bags or dataset files, and show what happened.

    A bag goes through the live pipeline with its rig and its plans, so the score is that of what
    the node would have forecast. Forecasts of the node that are in the bag are scored too.

      prb-net evaluate TAKE --model rod.onnx --params rod.rig.yaml --html review.html

    A dataset file is scored by the paper's method: the RMS of the tip's 3-D error over back-to-back
    windows, with the true base motion given. --live also sends it through the live pipeline as
    noisy poses, with a plan and with each continuation.
    """
    from prb_net_ros.evaluation import plots
    from prb_net_ros.evaluation.review import findings
    from prb_net_ros.recordings.bags.reader import is_bag

    if args.window and args.window[0] >= args.window[1]:
        raise SettingError("--window FROM TO must end after it begins")
    images = []
    if args.plot:
        images = [numbered(args.plot, index + 1) for index in range(len(args.files))]
    name, is_named = _model_name(args)
    options.check_outputs(args, [*images, args.html, args.csv], args.files, name)
    for path in images:
        plots.check_format(path)
    model = Model.load(name)

    scored = []
    for path in args.files:
        score = _score_bag if is_bag(path) else _score_dataset
        scored.append(score(path, model, args))
    warnings = [warning for each in scored for warning in findings.warnings(each.review)]
    for warning in warnings:
        options.warn(warning)

    for path, each in zip(images, scored, strict=False):
        plots.save(each.figure(), path)
    if args.csv:
        findings.write_csv(args.csv, [each.review for each in scored])
    if args.html:
        _write_page(args.html, scored, model)
    if args.json:
        _print_json(scored, model, warnings)
    else:
        _print_text(scored, model, is_named)


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, evaluate)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="bags or dataset files")
    parser.add_argument(
        "--model", help=f"a shipped name or a path (default: as --params says, or {DEFAULT_MODEL})"
    )
    options.add_rig(parser)
    parser.add_argument(
        "--horizon",
        nargs="+",
        type=options.between(0.004, 60),
        metavar="S",
        help="seconds (default 1, or for a bag as --params says)",
    )
    parser.add_argument(
        "--window",
        nargs=2,
        type=options.between(0, 1e9),
        metavar=("FROM", "TO"),
        help="score only between these seconds from the start",
    )
    parser.add_argument(
        "--live", action="store_true", help="also score a dataset file in the live pipeline"
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--csv", type=Path, help="save each forecast's error as a table")
    parser.add_argument("--plot", type=Path, help="save the plots as a .pdf, .svg or .png")
    options.add_html(parser)
