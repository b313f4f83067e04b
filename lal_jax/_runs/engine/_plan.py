"""What the driver is given: jobs of compiled or plain work, and their journal."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple, Protocol

import numpy as np
from jax.sharding import Mesh

from lal_jax._core import inputs
from lal_jax._runs import storage


class Options(NamedTuple):
    """How to run. None of these may change a result, but for its last digits."""

    batch_size: int | None
    mesh: Mesh | None
    progress: bool
    store: storage.Store | None


def as_options(
    batch_size: int | None, mesh: Mesh | None, progress: bool, checkpoint: storage.Folder | None
) -> Options:
    size = None if batch_size is None else inputs.as_size(batch_size, "batch_size")
    store = None if checkpoint is None else storage.open_store(checkpoint)
    return Options(size, mesh, progress, store)


class Prepared(NamedTuple):
    """`compute(start, stop)` gives a piece of up to `piece_length` items. So many may run `at_once`."""

    compute: Callable[[int, int], storage.Piece]
    piece_length: int
    at_once: int = 1


class Work(storage.Storable, Protocol):
    """`length` points or runs, which can be done in any pieces."""

    def begin(self, compiler: Executor) -> None:
        """Start early on what `prepare` will need."""

    def prepare(self) -> Prepared: ...

    def cancel(self) -> None:
        """Give up the pieces that wait for a worker."""

    def shrink(self, error: Exception) -> bool:
        """After a piece has raised: arrange to use less memory, and say whether that may help."""


class Job(NamedTuple):
    """Some rows of the grid. They are the work's items, or the one scenario whose runs are."""

    rows: np.ndarray
    work: Work


class Plan(NamedTuple):
    jobs: list[Job]
    journal: storage.Journal | None = None


def plan_of(jobs: list[Job], entries: list[storage.Entry]) -> Plan:
    """With an entry for each job, or none if there is no checkpoint. Another run's folder is refused."""
    if not entries:
        return Plan(jobs)
    journal = storage.Journal(entries)
    journal.verify()
    return Plan(jobs, journal)
