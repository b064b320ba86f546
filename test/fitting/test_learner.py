"""`model: auto` without ROS, on a rod that MuJoCo simulated."""

from dataclasses import replace

import numpy as np
import pytest

from prb_net_ros import Predictor
from prb_net_ros.evaluation.live import feed
from prb_net_ros.evaluation.metrics import Windows
from prb_net_ros.fitting.learner import Learner
from prb_net_ros.geometry.poses import IDENTITY
from prb_net_ros.network.model import Model
from prb_net_ros.planning.excitation import excite
from prb_net_ros.recordings.dataset import bending_m
from prb_net_ros.recordings.playback import playback
from support import mujoco_rods

SET_UP = mujoco_rods.RODS["steel_with_weight"]


def teach(learner, recording, start_s):
    """A second at a time. Gives the news, each with the time since the start."""
    noise = np.random.default_rng(0).normal(0, 3e-4, (len(recording), 3))
    time_s = start_s + recording.time_s[:, None]
    robot = np.hstack([time_s, recording.base.poses()])
    tip = np.hstack([time_s, recording.tip[:, :3] + noise])
    for row in range(0, len(recording) - 1, 250):
        learner.add(robot[row : row + 250], tip[row : row + 250])
        yield row / 250 + 1, learner.step()


def fraction(content, recording):
    scores = Windows.run(Model(content, ""), recording, 1.0).scores()
    return scores["position_rmse_m"] / bending_m(recording)


@pytest.mark.slow
def test_it_asks_for_motion_learns_the_rod_and_learns_it_again_with_a_weight():
    base = excite(25, 0.2, 0.004, 3).flange().attach(SET_UP.mount())
    light, heavy = (
        mujoco_rods.simulate(replace(SET_UP.beam, tip_kg=kg), base) for kg in (0.02, 0.05)
    )
    learner = Learner(IDENTITY)
    news = dict(teach(learner, light[:3750], 0))
    assert "move the arm" in news[4].status
    before = fraction([x.content for x in news.values() if x.content][-1], light[3750:])
    assert before < 0.04

    news = dict(teach(learner, heavy[:4250], 15.5))
    assert not any(x.failure for x in news.values())
    assert fraction([x.content for x in news.values() if x.content][-1], heavy[4250:]) < max(
        1.5 * before, 0.03
    )


def test_a_marker_that_is_not_on_the_rod_gives_a_cause_and_no_model(simulated):
    stray = replace(simulated, tip=simulated.tip[[0] * len(simulated)])[:2500]
    news = [x for _, x in teach(Learner(IDENTITY), stray, 0)]
    assert not any(x.content for x in news)
    assert any("never moves" in str(x.failure) for x in news)


def test_a_change_of_model_makes_no_jump(model, simulated):
    other = Model.load("aluminium_rod")
    predictor = Predictor(model=model)
    stays = Predictor(model=model)
    gaps_m = []
    for event in playback(simulated[1000:2000]):
        feed(predictor, event)
        feed(stays, event)
        if event.kind == "tip" and event.time_s > 2.4:
            gaps_m.append(predictor.forecast().position[-1] - stays.forecast().position[-1])
            predictor.use_model(other) if len(gaps_m) == 10 else None
    assert abs(np.array(gaps_m[:10])).max() == 0
    assert abs(np.array(gaps_m)).max() > 0.3
    assert abs(np.diff(gaps_m[:45], axis=0)).max() < 0.02
