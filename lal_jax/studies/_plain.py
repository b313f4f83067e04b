"""Some runs of a trial in plain Python, as a worker does them."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs
from lal_jax._runs import storage
from lal_jax.studies._labels import Labelling, LabelReader, axes_of
from lal_jax.studies._quantities import Path, check_shapes, named_values, spelt
from lal_jax.studies._warning_log import Filters, logged_warnings


def generator_for(words: list[int], run: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(words, spawn_key=(run,))))


class Trial(NamedTuple):
    """What all of a study's runs have in common.

    Attributes:
        words: The key's.
        watches_shared: Whether each piece must see if its runs have changed `shared`.
    """

    function: Callable[..., object]
    shared: tuple[Any, ...]
    words: list[int]
    filters: Filters
    watches_shared: bool


@dataclasses.dataclass
class Notes:
    """All that a piece's runs gave beside their values. It is the piece's summary.

    Attributes:
        errors: The message of each run that raised.
        warnings: For each text, the number of runs that gave it.
        n_warned: The number of runs that gave any.
        labels: Those of each value that had any.
        drew: Whether any run drew from its generator, or raised.
        changed_inputs: Whether `shared`, or data in the point, were seen to change.
        code: The digest of the code that ran, if the piece is from a folder that has it.
    """

    errors: dict[int, str] = dataclasses.field(default_factory=dict)
    warnings: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    n_warned: int = 0
    labels: dict[Path, Labelling] = dataclasses.field(default_factory=dict)
    drew: bool = False
    changed_inputs: bool = False
    code: str | None = None


class RunTooLargeError(Exception):
    """Its one argument is the number of bytes that a run gave."""


def perform(trial: Trial, point: Any, runs: Sequence[int], most_bytes: float = np.inf) -> storage.Piece:
    """The piece's rows are a dict from each path to its values. One run may give `most_bytes`."""
    notes = Notes()
    found: dict[Path, dict[int, Any]] = {}
    readers: dict[Path, LabelReader] = collections.defaultdict(lambda: LabelReader(len(runs)))
    watched = trial.shared if trial.watches_shared else (), _data_in(point)
    before = storage.memory_digest(watched)

    with logged_warnings(trial.filters) as log:
        for place, run in enumerate(runs):
            values = _run(trial, point, run, notes)
            if texts := log.take():
                notes.warnings.update(texts)
                notes.n_warned += 1
            if not found:
                _check_size(values, most_bytes)
            for path, value in values.items():
                found.setdefault(path, {})[place] = _own_value(value, path)
                if (axes := axes_of(value)) is not None:
                    readers[path].add(place, axes)

    notes.changed_inputs = storage.memory_digest(watched) != before
    notes.labels = {path: reader.labelling for path, reader in readers.items()}
    columns = {path: _column(path, values, len(runs), path in readers) for path, values in found.items()}
    return storage.Piece(notes, columns)


def _data_in(point: Any) -> list[Any]:
    """Its arrays, frames and generators. Other objects, such as estimators, are there to be changed."""
    values = point.values() if type(point) is dict else [point]
    return [x for x in values if hasattr(x, "__array__") or isinstance(x, np.random.Generator)]


def _run(trial: Trial, point: Any, run: int, notes: Notes) -> dict[Path, Any]:
    generator = generator_for(trial.words, run)
    try:
        result = trial.function(generator, own_copy(point), *trial.shared)
    except Exception as error:
        notes.errors[run] = f"{type(error).__name__}: {error}"
        notes.drew = True
        return {}
    notes.drew = notes.drew or _has_drawn(generator, generator_for(trial.words, run))
    return dict(named_values(result))


def _check_size(values: dict[Path, Any], most_bytes: float) -> None:
    size = sum(np.asarray(_own_value(value, path)).nbytes for path, value in values.items())
    if size > most_bytes:
        raise RunTooLargeError(size)


def _own_value(value: Any, path: Path) -> Any:
    """A copy, since the trial may fill the same buffer again. What a NumPy mask hides is NaN."""
    if isinstance(value, float | int | np.generic):
        return value
    array, is_present = inputs.to_numpy(value, f"trial's {spelt(path)}")
    return array.copy() if is_present is None else np.where(is_present, array, np.nan)


def _has_drawn(generator: np.random.Generator, fresh: np.random.Generator) -> bool:
    bits: Any = generator.bit_generator
    return bits.state != fresh.bit_generator.state or bits.seed_seq.n_children_spawned > 0


def own_copy(point: Any) -> Any:
    """A trial may pop from its point, or from the lists in it."""
    if type(point) is dict:
        return {name: own_copy(value) for name, value in point.items()}
    if type(point) is list:
        return [own_copy(value) for value in point]
    return point


def _column(path: Path, given: dict[int, Any], length: int, has_labels: bool) -> np.ndarray:
    """NaN for the runs that gave no value."""
    try:
        values = np.array(list(given.values()))
    except ValueError:
        check_shapes(path, set(map(np.shape, given.values())), has_labels=has_labels)
        raise
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.bool_, jnp.integer, jnp.floating)):
        raise TypeError(
            f"trial must return real numbers or booleans, but gave {values.dtype} for {spelt(path)}."
        )
    if len(given) == length:
        return values
    column = np.full((length, *values.shape[1:]), np.nan)
    column[list(given)] = values
    return column
