"""Sharing compiled work between cores.

The arrays are too small for XLA to split, but compiled calls release the interpreter's lock.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
THREADS = 2
_POOL = ThreadPoolExecutor(THREADS)


def in_threads(function: Callable[[Item], Any], items: Iterable[Item]) -> Iterator[Any]:
    """`map`, two items at a time.

    `function` must not solve a batch of linear systems: that waits for XLA's own pool, and two
    such calls at once can deadlock it.
    """
    finished: Callable[[Any], Any] = jax.block_until_ready
    return _POOL.map(lambda item: finished(function(item)), items)
