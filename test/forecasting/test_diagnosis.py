"""The `score` fault names the true cause and its size, on a rod that MuJoCo simulates."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

pytest.importorskip("mujoco", reason="needs MuJoCo")

from benchmarks.diagnosis_trials import fitted_model, healthy_take, play, reports
from prb_net_ros import Predictor, Settings
from prb_net_ros.forecasting.diagnosis.explanations import Cause, Evidence, Explanation
from support.faulty_rods import SCORED_RODS, TUNING_RODS, UP, Surface, simulate
from support.networks import aluminium

# The shipped model does not know the resonance that a livelier motion reaches.
ROD = replace(TUNING_RODS["aluminium_rod"], amplitude_rad=0.05)


@cache
def healthy():
    return simulate(ROD.beam, ROD.motion(12, 3)[:2200])


def with_beam(**changes):
    return simulate(replace(ROD.beam, **changes), healthy().base)


def late(rows):
    tip = healthy().tip
    return replace(healthy(), tip=np.vstack([np.tile(tip[0], (rows, 1)), tip[:-rows]]))


def on_a_table():
    table = Surface(healthy().tip[:, :3].mean(0) + 0.08 * UP, UP, 0.3)
    return simulate(ROD.beam, healthy().base, table)


def last_message(take):
    predictor = Predictor(Settings(continuation="coast"), aluminium())
    texts = [None]
    for _ in play(predictor, take, 0):
        texts += [finding.text for finding in predictor.findings() if finding.code == "score"]
    return texts[-1]


@pytest.mark.parametrize(
    ("take", "pattern", "size"),
    [
        (lambda: late(25), r"delay has grown by (\d+) ms", 100),
        (
            lambda: replace(healthy(), tip=healthy().tip + np.array([0, 0.08, 0.06, 0, 0, 0])),
            r"mocap's frame has moved by ([\d.]+) cm",
            10,
        ),
        (lambda: with_beam(length_m=ROD.beam.length_m - 0.06), r"slipped ([\d.]+) cm into", 6),
        (
            lambda: with_beam(ei_n_m2=1.2**2 * ROD.beam.ei_n_m2),
            r"rod has changed and swings about (\d+)% faster",
            20,
        ),
    ],
)
def test_the_cause_is_named_first_with_its_size(take, pattern, size):
    first = last_message(take()).partition("; or else")[0]
    assert float(re.search(pattern, first)[1]) == pytest.approx(size, rel=0.3)


def test_a_tip_on_a_table_is_called_contact():
    assert "motion; the tip is in contact" in last_message(on_a_table())


def test_a_healthy_rod_raises_nothing():
    assert last_message(healthy()) is None


def test_two_causes_that_fit_equally_are_both_named():
    evidence = Evidence()
    remaining = {Cause.SLIP: 0.3, Cause.MOCAP: 0.33, Cause.ROD: 0.6, Cause.DELAY: 1.0}
    evidence.add([Explanation(cause, "", fraction) for cause, fraction in remaining.items()])
    assert [each.cause for each in evidence.likeliest()] == [Cause.SLIP, Cause.MOCAP]


@pytest.mark.slow
def test_a_resonance_of_twice_the_takes_swing_is_no_fault(tmp_path):
    rod = SCORED_RODS["bent_plastic"]
    model = fitted_model("bent_plastic", rod, tmp_path)
    take = healthy_take(rod, seed=123)[:4000]
    assert set(reports(model, take, seed=123)) == {None}
