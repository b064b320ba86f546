import logging
import os
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from prb_net_ros.arm.known_arms import ARMS
from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import read_dataset
from support.six_joints import SIX

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(60 + os.getpid() % 20)
os.environ.pop("ROS_STATIC_PEERS", None)
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def collect_plainly(parent, name, **where):
    """launch_testing imports each test file too early for it to skip, which ends the whole run."""
    prefixes = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
    is_built = any(Path(prefix, "share", "prb_net_ros").is_dir() for prefix in prefixes)
    if name == "test_launch.py" and is_built:
        return None
    return pytest.Module.from_parent(parent, **where)


if int(pytest.__version__.split(".")[0]) >= 7:

    @pytest.hookimpl(tryfirst=True)
    def pytest_pycollect_makemodule(module_path, parent):
        return collect_plainly(parent, module_path.name, path=module_path)

else:

    @pytest.hookimpl(tryfirst=True)
    def pytest_pycollect_makemodule(path, parent):
        return collect_plainly(parent, path.basename, fspath=path)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "lab" in getattr(item, "fixturenames", ()):
            item.add_marker("realtime")


@pytest.fixture(autouse=True)
def away_from_the_nodes(request, monkeypatch):
    """`retime` and `place` look for a controller, and must not find another test's."""
    if "realtime" not in request.keywords:
        monkeypatch.setenv("ROS_DOMAIN_ID", str(80 + os.getpid() % 20))
        if find_spec("rclpy"):
            # There is nothing to wait for in that domain.
            monkeypatch.setattr("prb_net_ros.ros.live_arm.search.ALL_DISCOVERED_S", 0.0)


@pytest.fixture
def caplog(caplog, monkeypatch):
    """Once ROS's `launch` is imported, new loggers pass nothing on, and pytest would miss it."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("prb_net_ros"):
            monkeypatch.setattr(logging.getLogger(name), "propagate", True)
    return caplog


@pytest.fixture
def six_joints(monkeypatch):
    """Makes `robot.arm: six` known."""
    monkeypatch.setitem(ARMS, SIX.name, SIX)


@pytest.fixture(scope="session")
def model():
    return Model.load("foam_cylinder")


@pytest.fixture(scope="session")
def simulated():
    return read_dataset(demo_recording())


@pytest.fixture
def lab(request):
    pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")
    from support.lab import Lab

    with Lab() as running:
        yield running
