"""Print how often the `score` fault names the true cause, on simulated rods. Needs MuJoCo.

Usage: python -m benchmarks.diagnosis_trials CACHE_FOLDER [--tuning] [--seeds N] [--healthy-minutes
M]
"""

import argparse
import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from prb_net_ros import Predictor, Settings
from prb_net_ros.estimation.sensor import MOCAP_NOISE_M
from prb_net_ros.fitting import workflow
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.playback import ROBOT_NOISE_M
from support.faulty_rods import FAULTS, SCORED_RODS, TUNING_RODS, Rod, simulate, trials

FIT_S = 28.0
FIT_SEED = 1
FIRST_TUNING_SEED = 10
FIRST_SCORED_SEED = 100
HEALTHY_TAKE_S = 60.0
# Both streams come at 125 Hz, and the node's report twice a second.
ROWS_A_SAMPLE = 2
ROWS_A_REPORT = 124
CAUSES = ("delay", "mocap", "slip", "contact", "rod")
TRUE_CAUSE = {"shift": "mocap", "turn": "mocap"}


def cached(path: Path, make: Callable[[], Any]) -> Any:
    """Return what `make` gives, which is kept in a file for the next run."""
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def fitted_model(name: str, rod: Rod, cache: Path) -> Model:
    """Return the shipped model of that name, or else what `prb-net fit` makes of one take."""
    if name == "aluminium_rod":
        return Model.load(name)

    def fit() -> bytes:
        take = simulate(rod.beam, rod.motion(FIT_S, FIT_SEED))
        return workflow.fit([take], name, lambda _: None).model.content

    return Model(cached(cache / f"{name}_model.pickle", fit), name)


def healthy_take(rod: Rod, seed: int) -> Recording:
    """Return a take that is from 0.3 to 1.3 times as lively as the one that was fitted to."""
    liveliness = np.random.default_rng(seed).uniform(0.3, 1.3)
    shaken = replace(rod, amplitude_rad=liveliness * rod.amplitude_rad)
    return simulate(rod.beam, shaken.motion(HEALTHY_TAKE_S, seed))


def play(predictor: Predictor, take: Recording, seed: int) -> Iterator[None]:
    """Play a take with noise, and yield whenever the node would report."""
    rng = np.random.default_rng(seed)
    poses = take.base.poses()
    poses[:, :3] += rng.normal(0, ROBOT_NOISE_M, (len(take), 3))
    tips_m = take.tip[:, :3] + rng.normal(0, MOCAP_NOISE_M, (len(take), 3))
    for row in range(0, len(take), ROWS_A_SAMPLE):
        predictor.add_robot(take.time_s[row], poses[row].tolist())
        predictor.add_tip(take.time_s[row], tips_m[row].tolist())
        if row % ROWS_A_REPORT == 0:
            yield


def reports(model: Model, take: Recording, seed: int) -> Iterator[tuple[str, ...] | None]:
    """Yield each report's causes, or None if it has no `score` fault."""
    predictor = Predictor(Settings(continuation="coast"), model)
    for _ in play(predictor, take, seed):
        if any(finding.code == "score" for finding in predictor.findings()):
            explanations = predictor._diagnosis.explanations or []
            yield tuple(explanation.cause.value for explanation in explanations)
        else:
            yield None


def print_confusion(rods: dict[str, Rod], seeds: range, cache: Path) -> None:
    """Print the cause that each trial's last `score` fault names first."""
    first_named: Counter[tuple[str, str]] = Counter()
    with_another: Counter[str] = Counter()
    for name, rod in rods.items():
        model = fitted_model(name, rod, cache)
        for seed in seeds:
            takes = cached(cache / f"{name}_{seed}.pickle", partial(trials, rod, seed))
            for fault, take in takes.items():
                alarms = [causes for causes in reports(model, take, seed) if causes is not None]
                if not alarms:
                    first_named[fault, "no alarm"] += 1
                elif not alarms[-1]:
                    first_named[fault, "none fits"] += 1
                else:
                    first_named[fault, alarms[-1][0]] += 1
                    if len(alarms[-1]) > 1:
                        with_another[fault] += 1
    columns = (*CAUSES, "none fits", "no alarm")
    print(f"| True fault | {' | '.join(columns)} | more than one named |")
    print("|---" * (len(columns) + 2) + "|")
    for fault in FAULTS:
        cells = " | ".join(str(first_named[fault, column]) for column in columns)
        print(f"| {fault} | {cells} | {with_another[fault]} |")
    right = sum(first_named[fault, TRUE_CAUSE.get(fault, fault)] for fault in FAULTS)
    total = sum(first_named.values())
    print(f"The true cause is named first in {right} of {total} trials: {right / total:.1%}")


def print_false_alarms(rods: dict[str, Rod], seeds: range, cache: Path) -> None:
    """Print how many reports have a `score` fault, in one healthy take for each seed."""
    names = list(rods)
    alarms = 0
    for seed in seeds:
        name = names[seed % len(names)]
        model = fitted_model(name, rods[name], cache)
        path = cache / f"{name}_healthy_{seed}.pickle"
        take = cached(path, partial(healthy_take, rods[name], seed))
        alarms += sum(causes is not None for causes in reports(model, take, seed))
    print(f"Reports with a `score` fault in {len(seeds)} healthy minutes: {alarms}")


def main() -> None:
    """Run the trials that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path, help="a folder that keeps models and simulations")
    parser.add_argument("--tuning", action="store_true", help="use the development rods and seeds")
    parser.add_argument("--seeds", type=int, default=6, help="trials for each rod and fault")
    parser.add_argument("--healthy-minutes", type=int, default=60)
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    rods = TUNING_RODS if args.tuning else SCORED_RODS
    first_seed = FIRST_TUNING_SEED if args.tuning else FIRST_SCORED_SEED
    if args.seeds:
        print_confusion(rods, range(first_seed, first_seed + args.seeds), args.cache)
    print_false_alarms(rods, range(first_seed, first_seed + args.healthy_minutes), args.cache)


if __name__ == "__main__":
    main()
