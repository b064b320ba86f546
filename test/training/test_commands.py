"""The commands that need JAX, as a user runs them."""

import json
import shutil

import pytest

pytest.importorskip("jax", reason="needs the train extra")

from prb_net_ros.cli.main import run
from prb_net_ros.common.files import shipped
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.recordings.rod_file import read_rod, write_rod
from prb_net_ros.training.comparison import variants
from prb_net_ros.training.workflow import TrainingSettings


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "rod.csv"
    assert run(["simulate", "foam", "--duration", "14", "--out", str(path)]) == 0
    assert len(read_dataset(path)) == pytest.approx(3500, abs=2)
    return str(path)


@pytest.mark.slow
def test_train_with_its_defaults_but_fewer_steps_gives_a_model_on_the_fast_path(data, tmp_path):
    assert run(["train", data, "--steps", "100", "--out", str(tmp_path / "rod.onnx")]) == 0
    model = Model.load(tmp_path / "rod.onnx")
    assert model.is_fast
    assert model.card.scores["position_rmse_m"] < 0.02


@pytest.mark.slow
def test_identify_recovers_a_simulated_rod_from_a_wrong_guess(tmp_path, capsys):
    true, data, rod = read_rod("aluminium"), str(tmp_path / "rod.csv"), tmp_path / "rod.yaml"
    assert run(["simulate", "aluminium", "--duration", "10", "--out", data]) == 0
    write_rod(tmp_path / "guess.yaml", true._replace(youngs_modulus_pa=1e9))
    assert run(["identify", data, "--rod", str(tmp_path / "guess.yaml"), "--out", str(rod)]) == 0
    assert read_rod(rod).youngs_modulus_pa == pytest.approx(true.youngs_modulus_pa, rel=0.15)
    assert "N m²" in capsys.readouterr().out


def test_compare_scores_the_models_in_its_folder_and_the_analytic_chains(data, tmp_path):
    test, names = str(tmp_path / "test.csv"), list(variants(TrainingSettings()))
    assert run(["simulate", "foam", "--duration", "4", "--seed", "1", "--out", test]) == 0
    # Training the eight variants would take too long.
    for name in names:
        shutil.copy(shipped("models") / "prbn_rnn.onnx", tmp_path / f"{name}.onnx")
    assert run(["compare", data, "--rod", "foam", "--test", test, "--out", str(tmp_path)]) == 0
    rows = {row["model"]: row for row in json.loads((tmp_path / "comparison.json").read_text())}
    assert len(rows) == len(names) + 4
    coarse, fine = (rows[f"analytic_{n}_elements"]["position_rmse_m"]["2"] for n in (2, 7))
    assert fine < coarse
