"""The commands that need JAX, as a user runs them."""

import json

import pytest

pytest.importorskip("jax", reason="needs the train extra")

from prb_net_ros.cli.main import run
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.simulation.rod import read_rod


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "rod.csv"
    assert run(["simulate", "foam", "--duration", "14", "--out", str(path)]) == 0
    assert len(read_dataset(path)) == pytest.approx(3500, abs=2)
    return str(path)


def test_identify_writes_a_rod_file_near_the_simulated_rod(data, tmp_path):
    assert run(["identify", data, "--rod", "foam", "--out", str(tmp_path / "rod.yaml")]) == 0
    found, true = read_rod(tmp_path / "rod.yaml"), read_rod("foam")
    assert found.length_m == pytest.approx(true.length_m, rel=0.02)
    assert found.youngs_modulus_pa == pytest.approx(true.youngs_modulus_pa, rel=0.5)


def test_train_with_its_defaults_but_fewer_steps_gives_a_model_on_the_fast_path(data, tmp_path):
    assert run(["train", data, "--steps", "100", "--out", str(tmp_path / "rod.onnx")]) == 0
    model = Model.load(tmp_path / "rod.onnx")
    assert model.is_fast
    assert model.card.scores["position_rmse_m"] < 0.02


def test_compare_scores_the_models_in_its_folder(data, tmp_path):
    test = str(tmp_path / "test.csv")
    assert run(["simulate", "foam", "--duration", "4", "--seed", "1", "--out", test]) == 0
    options = ["--rod", "foam", "--test", test, "--steps", "10", "--out", str(tmp_path)]
    assert run(["compare", data, *options]) == 0
    assert len(json.loads((tmp_path / "comparison.json").read_text())) >= 8
