"""The shipped RViz configuration, with its view fitted to the rod."""

from contextlib import suppress

import yaml

from prb_net_ros.common.errors import PrbNetError
from prb_net_ros.common.files import shipped
from prb_net_ros.network.model import read_card


def config_for(model: str) -> str:
    """Return the configuration's text. The view frames the arm and a level rod of the model's."""
    config = yaml.safe_load((shipped("config") / "prb_net.rviz").read_text())
    # `auto` has no length yet, and the node reports a model that does not load.
    with suppress(PrbNetError):
        length_m = read_card(model).length_m
        view = config["Visualization Manager"]["Views"]["Current"]
        view["Distance"] = 1.5 + 0.95 * length_m
        view["Focal Point"] = {"X": 0.2 + 0.4 * length_m, "Y": 0.0, "Z": 0.55 - 0.2 * length_m}
    return yaml.safe_dump(config, sort_keys=False)
