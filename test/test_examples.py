"""The examples run, and do what they say."""

import runpy

import pytest

from support.data import ROOT

pytestmark = pytest.mark.slow


def result_of(name):
    pytest.importorskip("jax", reason="needs the train extra")
    return runpy.run_path(str(ROOT / "examples" / name))["main"]()


def test_the_circle_is_drawn():
    assert result_of("draw_circle.py") < 0.015


def test_the_swing_is_calmed():
    before_m, after_m = result_of("calm_swing.py")
    assert after_m < before_m / 8
