"""ONNX Runtime sessions, set up for a control loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnxruntime

from prb_net_ros.geometry.rotations import Array

_MOST_SIZES = 8


def open_session(content: bytes) -> onnxruntime.InferenceSession:
    """A session on one thread that does not spin, so a control loop keeps its cores."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


class BoundSession:
    """For a graph of `[row, column]` and a state, which gives `[row, column]`.

    It runs on buffers that stay in place, which saves about a tenth of a small graph's time.
    """

    def __init__(self, content: bytes) -> None:
        self._session = session = open_session(content)
        (self._rows, self._state), (self._result,) = session.get_inputs(), session.get_outputs()
        self._idle: dict[int, tuple[Any, list[Array]]] = {}

    def _bind(self, count: int, state_shape: Sequence[int]) -> tuple[Any, list[Array]]:
        binding, buffers = self._session.io_binding(), []
        for bind, entry, shape in (
            (binding.bind_ortvalue_input, self._rows, (count, self._rows.shape[1])),
            (binding.bind_ortvalue_input, self._state, state_shape),
            (binding.bind_ortvalue_output, self._result, (count, self._result.shape[1])),
        ):
            buffers.append(np.zeros(shape, np.float32))
            bind(entry.name, onnxruntime.OrtValue.ortvalue_from_numpy(buffers[-1]))
        if len(self._idle) >= _MOST_SIZES:
            self._idle = {}
        return binding, buffers

    def __call__(self, rows: Array, state: Array) -> Array:
        """The result, as an array of its own in double precision."""
        # Buffers in use are out of the pool, so threads can share a model.
        bound = self._idle.pop(len(rows), None) or self._bind(len(rows), state.shape)
        binding, (own_rows, own_state, result) = bound
        own_rows[...], own_state[...] = rows, state
        self._session.run_with_iobinding(binding)
        values = result.astype(float)
        self._idle[len(rows)] = bound
        return values
