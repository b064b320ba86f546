"""The general network's weights, folded into a plain tracker for one rod."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from prb_net_ros.common.files import shipped
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network import family
from prb_net_ros.network.family import RodParameters
from prb_net_ros.network.features import TRACKER_INPUTS
from prb_net_ros.network.weights import Q_SCALE_RAD, STATE_SIZE, Layer, Layers, TrackerWeights

# The width of the small MLPs.
HIDDEN = 48
# The ranks of the rod's terms in the recurrent weights and in those of the inputs.
RANK = 64
INPUT_RANK = 24
# Limp rods are the hardest. Those under this `log_stiffness` get weights of their own, which have
# this prefix in the file.
LIMP_LOG_STIFFNESS = 1.0
LIMP_PREFIX = "limp."
# What the rod's parameters set, in the order of the conditioner's outputs, with the size of each.
MODULATION = {
    "input_gain": 3 * STATE_SIZE,
    "input_bias": 3 * STATE_SIZE,
    "state_gain": 3 * STATE_SIZE,
    "rank": RANK,
    "expected_gain": 6,
    "expected_bias": 6,
    "innovation_gain": 6,
    "encoder_gain": HIDDEN,
    "encoder_bias": HIDDEN,
    "corrector_gain": HIDDEN,
    "corrector_bias": HIDDEN,
    "bends_gain": HIDDEN,
    "bends_bias": HIDDEN,
    "head_gain": STATE_SIZE,
    "angle_gain": 2 * family.ELEMENTS,
    "angle_bias": 2 * family.ELEMENTS,
    "input_rank": INPUT_RANK,
}
_ENDS = np.cumsum([*MODULATION.values()])


class GeneralNetwork:
    """The arrays that `prb-net pretrain` writes."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self._arrays = arrays

    @staticmethod
    @lru_cache(maxsize=2)
    def load(path: Path | None = None, for_limp_rods: bool = False) -> "GeneralNetwork":
        """The shipped network or another file's, or its copy that went on to learn limp rods."""
        prefix = LIMP_PREFIX if for_limp_rods else ""
        with np.load(path or shipped("models") / "general.npz") as saved:
            names = [name for name in saved if not name.startswith(LIMP_PREFIX)]
            return GeneralNetwork({name: saved[prefix + name] for name in names})

    def _layer(self, name: str) -> Layer:
        return Layer(self._arrays[f"{name}.weight"], self._arrays[f"{name}.bias"])

    def _modulation(self, parameters: RodParameters, step_s: float) -> dict[str, Array]:
        x = family.conditions(parameters, step_s).astype(np.float32)
        for index in range(2):
            x = np.tanh(self._layer(f"conditioner.layers.{index}")(x))
        parts = np.split(self._layer("conditioner.layers.2")(x), _ENDS[:-1])
        modulation = dict(zip(MODULATION, parts, strict=True))
        for name in modulation:
            if name.endswith("gain"):
                modulation[name] = modulation[name] + 1
        return modulation

    def _layers(self, modulation: dict[str, Array]) -> Layers:
        def pair(name: str) -> tuple[Layer, Layer]:
            first = self._layer(f"{name}.layers.0")
            second = self._layer(f"{name}.layers.1")
            return first.scaled(1.0, modulation[f"{name}_bias"]), second.fed(
                modulation[f"{name}_gain"]
            )

        corrector_in, corrector_out = pair("corrector")
        bends_in, bends_out = pair("bends")
        recurrent = self._layer("dynamics.from_state")
        low_rank = self._arrays["down"] * modulation["rank"] @ self._arrays["up"]
        driven = self._layer("dynamics.from_input")
        input_rank = modulation["input_rank"]
        input_low_rank = self._arrays["input_down"] * input_rank @ self._arrays["input_up"]
        return Layers(
            *pair("encoder"),
            self._layer("expected").scaled(
                modulation["expected_gain"], modulation["expected_bias"]
            ),
            corrector_in.fed(
                np.append(np.ones(STATE_SIZE, np.float32), modulation["innovation_gain"])
            ),
            corrector_out,
            Layer(driven.weight + input_low_rank, driven.bias).scaled(
                modulation["input_gain"], modulation["input_bias"]
            ),
            Layer(recurrent.weight + low_rank, recurrent.bias).scaled(modulation["state_gain"]),
            self._layer("angles")
            .fed(modulation["head_gain"])
            .scaled(modulation["angle_gain"], modulation["angle_bias"]),
            bends_in,
            bends_out.scaled(modulation["angle_gain"]),
        )

    def tracker(self, parameters: RodParameters, step_s: float, marker_m: Array) -> TrackerWeights:
        """Return the weights for one rod, which leaves the base frame along +x."""
        return TrackerWeights(
            self._layers(self._modulation(parameters, step_s)),
            Layer(np.diag(family.input_gains(parameters)), np.zeros(TRACKER_INPUTS)),
            Layer(*family.observation_map(parameters)),
            parameters.rest_rad,
            Q_SCALE_RAD * parameters.bend_unit_rad,
            parameters.length_m * family.LENGTH_FRACTIONS,
            marker_m,
            np.eye(3),
        )
