"""Speed of the model and of the Python interface, against the floor."""

import platform
from pathlib import Path
from typing import Any

import numpy as np

from prb_net_ros.data.dataset import Recording
from prb_net_ros.data.playback import playback
from prb_net_ros.evaluation.live import feed
from prb_net_ros.evaluation.report import table
from prb_net_ros.evaluation.timing import interleaved
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.live.plan import Plan
from prb_net_ros.live.predictor import Predictor
from prb_net_ros.model.runtime import Model, TipFix, open_session
from prb_net_ros.settings import Settings

_CANDIDATES, _START_ROW = 256, 1000


def _floor() -> Any:
    """One bare GRU node, 18 inputs to 28 states, over 250 steps."""
    session = open_session(Path(__file__).with_name("floor.onnx").read_bytes())
    feeds = {"inputs": np.random.default_rng(0).normal(size=(250, 1, 18)).astype(np.float32)}
    return lambda: session.run(None, feeds)


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{len(names)} × {names[0]}" if names else platform.machine()


def measure_model(name: str, recording: Recording) -> dict[str, Any]:
    """Seconds per call, and their ratios."""
    model = Model.load(name)
    predictor = Predictor(Settings(), model)
    for event in playback(recording[: _START_ROW + 1]):
        feed(predictor, event)
    rows = np.arange(25, 301, 25)
    poses = np.repeat(recording.base[_START_ROW + rows].poses()[None], _CANDIDATES, 0)
    poses[..., :3] += np.random.default_rng(0).normal(0, 0.005, poses[..., :3].shape)
    batch, single = (Plan.cartesian(rows * STEP_S, values) for values in (poses, poses[0]))
    predictor.set_plan(single)

    base = recording.base[_START_ROW :: model.card.stride, None]
    tip = TipFix(0.0, recording.tip[_START_ROW])
    state = model.start(lambda _: base[:1], tip)

    def forecast(steps: int) -> Any:
        return lambda: model.roll_out(
            state, lambda times_s: base[: len(times_s)], 0.0, steps, tip
        ).shape()

    times_s = interleaved(
        {
            "floor": _floor(),
            "forecast": forecast(250),
            "forecast_10_s": forecast(2500),
            "pipeline_forecast": lambda: predictor.forecast().shape(),
            "one_candidate": lambda: predictor.forecast(single).shape(),
            "batch": lambda: predictor.forecast(batch).shape(),
        }
    )
    return {
        "model": model.name,
        "hardware": _processor(),
        **{f"{name}_s": time_s for name, time_s in times_s.items()},
        "forecast_floors": times_s["forecast"] / times_s["floor"],
        "pipeline_forecast_floors": times_s["pipeline_forecast"] / times_s["floor"],
        "horizon_10_ratio": times_s["forecast_10_s"] / times_s["forecast"],
        "batch_speedup": _CANDIDATES * times_s["one_candidate"] / times_s["batch"],
    }


def describe(results: dict[str, Any]) -> str:
    """The results as tables."""

    def ms(name: str) -> str:
        return f"{1e3 * results[f'{name}_s']:.3f}"

    rows = [
        ["call", "ms", ""],
        ["floor: bare GRU, 250 steps", ms("floor"), ""],
        [
            "1 s forecast, arrays to tip and shape",
            ms("forecast"),
            f"{results['forecast_floors']:.2f} floors",
        ],
        [
            "  with filters and plan",
            ms("pipeline_forecast"),
            f"{results['pipeline_forecast_floors']:.2f} floors",
        ],
        ["10 s forecast", ms("forecast_10_s"), f"{results['horizon_10_ratio']:.1f} times 1 s"],
        ["one candidate plan", ms("one_candidate"), ""],
        [
            f"{_CANDIDATES} candidates at once",
            ms("batch"),
            f"{results['batch_speedup']:.1f} times faster",
        ],
    ]
    text = f"{results['model']} on {results['hardware']}\n\n{table(rows)}"
    formats = {
        "latency_median_ms": ".2f",
        "latency_p99_ms": ".2f",
        "rate_hz": ".1f",
        "cpu_cores": ".2f",
        "memory_mb": ".1f",
        "memory_growth_mb": "+.1f",
    }
    if nodes := results.get("nodes"):
        rows = [
            [name, *(format(node[k], f) for k, f in formats.items())]
            for name, node in nodes.items()
        ]
        text += "\n\n" + table([["node", *(key.replace("_", " ") for key in formats)], *rows])
    return text
