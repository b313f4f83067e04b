"""Where a plain trial runs: here, or on an executor that is never handed more than it can soon start."""

from __future__ import annotations

import contextlib
import re
import threading
from collections.abc import Sequence
from concurrent import futures
from typing import Any

import numpy as np

from lal_jax._runs import storage
from lal_jax.studies._plain import Trial, perform

_FEWEST_IN_FLIGHT = 16


class Workers:
    """Several threads may call `perform`, and each waits for its piece. `at_once` of them are useful."""

    def __init__(self, executor: futures.Executor | None) -> None:
        self.executor = executor
        self.lock = threading.Lock()
        self.in_flight: set[futures.Future[storage.Piece]] = set()
        self.is_cancelled = False
        # Each piece carries a copy of `shared`. Two for each worker leave none of them idle.
        self.at_once = 1 if executor is None else max(2 * _worker_count(executor), _FEWEST_IN_FLIGHT)

    def use_our_objects(self) -> bool:
        """Whether runs get the caller's own objects, and not copies."""
        return self.executor is None or isinstance(self.executor, futures.ThreadPoolExecutor)

    def perform(
        self, trial: Trial, point: Any, runs: Sequence[int], most_bytes: float = np.inf
    ) -> storage.Piece:
        if self.executor is None:
            return perform(trial, point, runs, most_bytes)
        try:
            with self.lock:
                if self.is_cancelled:
                    raise futures.CancelledError
                future = self.executor.submit(perform, trial, point, runs, most_bytes)
                self.in_flight.add(future)
            piece = future.result()
        except Exception as error:
            if re.search("(?i)pickl|serializ|get attribute|local object", repr(error)):
                error.add_note(
                    "A process pool needs trial, and any functions in the grid, at a module's top level."
                )
            raise
        with self.lock:
            self.in_flight.discard(future)
        return piece

    def cancel(self) -> None:
        """Until `resume`, nothing more is started."""
        with self.lock:
            self.is_cancelled = True
            while self.in_flight:
                self.in_flight.pop().cancel()

    def resume(self) -> None:
        self.is_cancelled = False


def _worker_count(executor: Any) -> int:
    """`Executor` has no way to ask. This knows the standard library's pools, their likes, and Dask."""
    with contextlib.suppress(Exception):
        return int(executor._max_workers)
    with contextlib.suppress(Exception):
        return sum(executor._client.nthreads().values())
    return 0
