"""ONNX Runtime sessions, set up for a control loop."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from typing import Any

import numpy as np

from prb_net_ros.common.errors import ModelError
from prb_net_ros.geometry.rotations import Array

# Buffers are kept for this many horizons. A node needs three or four.
_MAX_SIZES = 8
# An `onnxruntime.InferenceSession`.
Session = Any


@cache
def runtime() -> Any:
    """Import ONNX Runtime, with a clear error if it was built for another numpy."""
    advice = (
        f"pip install --upgrade onnxruntime, or install a numpy that suits it, not {np.__version__}"
    )
    with suppress(metadata.PackageNotFoundError):
        version = metadata.version("onnxruntime")
        # These crash the interpreter on import, so they must be caught before it.
        major, minor = version.split(".")[:2]
        is_for_numpy_1 = (int(major), int(minor)) < (1, 19)
        if is_for_numpy_1 and int(np.__version__[0]) >= 2:
            raise ModelError(f"onnxruntime {version} was built for numpy 1; {advice}")
    try:
        module = import_module("onnxruntime")
    except ModuleNotFoundError:
        raise
    except (ImportError, AttributeError) as error:
        raise ModelError(f"onnxruntime does not load ({error}); {advice}") from error
    if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":
        # A program may have loaded it before this package set the variable.
        module.disable_telemetry_events()
    return module


def open_session(content: bytes) -> Session:
    """A session on one thread that does not spin, so a control loop keeps its cores."""
    options = runtime().SessionOptions()
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    options.log_severity_level = 4  # fatal only
    session = runtime().InferenceSession(content, options, providers=["CPUExecutionProvider"])
    # Pickled as its graph, so that one process can prepare a model for another.
    session.__reduce_ex__ = lambda _: (open_session, (content,))
    return session


class BoundSession:
    """A session with reused buffers, from `[row, column]` and a state to `[row, column]`.

    It runs on buffers that stay in place, which saves about a tenth of a small graph's time.
    """

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._session = open_session(content)
        self._rows, self._state = self._session.get_inputs()
        (self._result,) = self._session.get_outputs()
        self._idle: dict[int, tuple[Any, list[Array]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the graph alone. Buffers are bound again when they are needed."""
        return BoundSession, (self._content,)

    def _bind(self, count: int, state_shape: Sequence[int]) -> tuple[Any, list[Array]]:
        binding = self._session.io_binding()
        rows = np.zeros((count, self._rows.shape[1]), np.float32)
        state = np.zeros(state_shape, np.float32)
        result = np.zeros((count, self._result.shape[1]), np.float32)
        # Each of these values shares its array's memory.
        as_value = runtime().OrtValue.ortvalue_from_numpy
        binding.bind_ortvalue_input(self._rows.name, as_value(rows))
        binding.bind_ortvalue_input(self._state.name, as_value(state))
        binding.bind_ortvalue_output(self._result.name, as_value(result))
        if len(self._idle) >= _MAX_SIZES:
            self._idle = {}
        return binding, [rows, state, result]

    def __call__(self, rows: Array, state: Array) -> Array:
        """The result, as an array of its own in double precision."""
        # Buffers in use are out of the pool, so threads can share a model.
        bound = self._idle.pop(len(rows), None) or self._bind(len(rows), state.shape)
        binding, (own_rows, own_state, result) = bound
        own_rows[...] = rows
        own_state[...] = state
        self._session.run_with_iobinding(binding)
        values = result.astype(float)
        self._idle[len(rows)] = bound
        return values
