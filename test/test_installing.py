"""What a new user meets: the virtual environment, pip, and a package that is missing."""

import os
import shutil
import subprocess
import sys

import pytest

from prb_net_ros import __version__
from support.data import ROOT

WITHOUT_ROS = {name: value for name, value in os.environ.items() if name != "ROS_DISTRO"}


def prepare_venv(folder, python=sys.executable, environment=WITHOUT_ROS):
    command = [ROOT / "scripts" / "prepare_venv.sh", python]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def python_after(folder, statement):
    """A real interpreter that runs `statement` when it starts."""
    (folder / "sitecustomize.py").write_text(f"import sys\n{statement}\n")
    return {**WITHOUT_ROS, "PYTHONPATH": str(folder)}


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("sys.modules['ensurepip'] = None", "sudo apt install python3"),
        ("sys.version_info = (3, 8, 10)", "3.10 to 3.12 is needed"),
        ("sys.version_info = (3, 13, 0)", "3.10 to 3.12 is needed"),
    ],
)
def test_a_python_that_will_not_do_gets_one_line(statement, cause, tmp_path):
    done = prepare_venv(tmp_path, environment=python_after(tmp_path, statement))
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert cause in line
    assert not (tmp_path / ".venv").exists()


@pytest.mark.slow
def test_an_environment_is_made_anew_only_if_it_is_broken_or_for_another_set_up(tmp_path):
    with_ros = {**WITHOUT_ROS, "ROS_DISTRO": "jazzy"}
    venv = tmp_path / ".venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    assert "Making .venv" in prepare_venv(tmp_path).stdout
    assert (venv / "bin" / "pip").exists()
    assert prepare_venv(tmp_path).stdout == ""

    assert "Making .venv" in prepare_venv(tmp_path, environment=with_ros).stdout
    assert "include-system-site-packages = true" in (venv / "pyvenv.cfg").read_text()

    (venv / "COLCON_IGNORE").unlink()
    assert "Your own .venv" in prepare_venv(tmp_path).stderr
    assert (venv / "bin" / "pip").exists()


@pytest.mark.slow
def test_ubuntu_22s_pip_puts_the_commands_in_bin_and_the_models_in_share(tmp_path):
    if sys.version_info >= (3, 12):
        pytest.skip("that pip needs Python 3.11 or older")
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "test"))
    venv = tmp_path / "venv"
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    install = [venv / "bin" / "pip", "install", "--quiet", "--no-deps"]
    plain = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([*install, "pip==22.0.2"], env=plain, check=True)
    subprocess.run([*install, source], env=plain, check=True)
    assert (venv / "bin" / "prb-net").exists()
    assert (venv / "share" / "prb_net_ros" / "models" / "foam_cylinder.onnx").exists()
    assert list(venv.glob(f"lib/*/site-packages/prb_net_ros-{__version__}.dist-info"))


def run_without(package, program):
    hide = f"import sys; sys.modules[{package!r}] = None"
    command = [sys.executable, "-c", f"{hide}; {program}"]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_missing_package_is_named_with_the_interpreter_that_lacks_it(tmp_path):
    take = ROOT / "test" / "released" / "take.csv"
    arguments = ["predict", str(take), "--out", str(tmp_path / "tip.csv")]
    done = run_without("onnxruntime", f"from prb_net_ros.cli.main import main; main({arguments})")
    assert done.returncode == 1
    assert f"onnxruntime is missing from {sys.executable}" in done.stderr


def test_the_launch_files_fit_rvizs_view_without_onnx_runtime():
    program = "from prb_net_ros.ros.rviz_config import config_for; print(config_for('prbn_rnn'))"
    done = run_without("onnxruntime", program)
    assert "Distance: 3.30" in done.stdout, done.stderr
