"""Some runs of a trial in plain Python, as a worker does them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lal_jax.studies._tally import Batch, Path, check_shapes, named_values


def generator_for(words: list[int], run: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(words, spawn_key=(run,))))


class Task(NamedTuple):
    """All that a worker needs. `words` are the key's."""

    trial: Callable[..., object]
    point: Any
    shared: tuple[Any, ...]
    words: list[int]
    scenario: int
    start: int
    stop: int


def perform(task: Task) -> tuple[Batch, bool]:
    """With whether the last run drew from its generator."""
    found: dict[Path, dict[int, Any]] = {}
    errors = {}
    for run in range(task.start, task.stop):
        generator = generator_for(task.words, run)
        try:
            result = task.trial(generator, _copy_of(task.point), *task.shared)
        except Exception as error:
            errors[run] = f"{type(error).__name__}: {error}"
            continue
        for path, value in named_values(result):
            found.setdefault(path, {})[run - task.start] = (
                value.copy() if isinstance(value, np.ndarray | list) else value
            )
    values = {path: _column(path, by_run, task.stop - task.start) for path, by_run in found.items()}
    bits: Any = generator.bit_generator
    drew = (
        bits.state != generator_for(task.words, run).bit_generator.state or bits.seed_seq.n_children_spawned
    )
    return Batch(task.scenario, task.start, task.stop, values, errors), bool(drew or run in errors)


def _copy_of(point: Any) -> Any:
    """A trial may pop from it."""
    return dict(point) if type(point) is dict else point


def _column(path: Path, given: dict[int, Any], length: int) -> np.ndarray:
    """NaN for the runs that gave no value."""
    try:
        values = np.array(list(given.values()))
    except ValueError:
        check_shapes(path, set(map(np.shape, given.values())))
        raise
    if values.dtype.kind not in "biuf":
        raise TypeError(f"trial must return real numbers or booleans, but gave {values.dtype} for {path}.")
    if len(given) == length:
        return values
    column = np.full((length, *values.shape[1:]), np.nan)
    column[list(given)] = values
    return column
