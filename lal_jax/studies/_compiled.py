"""A trial in JAX as work for the engine."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs import Key, PyTree
from lal_jax._runs import engine, grids
from lal_jax._runs.storage import Piece, Span
from lal_jax.studies._plain import Notes
from lal_jax.studies._quantities import Path, named_values
from lal_jax.studies._tally import check_runs_fit

_SHORTEST_TALLIED = 1 << 15  # runs. Summing fewer at a time would take longer than computing them
_FOR_PLAIN_PYTHON = (
    "lal.study compiles the trial, and hands it a JAX key. For one that uses NumPy, SciPy or other plain "
    "Python, pass compiled=False: it then gets a numpy.random.Generator."
)


@jax.tree_util.register_pytree_with_keys_class
class _Values:
    """A trial's arrays in its own order. Their leaves are sorted by name, as checkpoints hold them."""

    def __init__(self, by_path: dict[Path, Any]) -> None:
        self.by_path = by_path

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[tuple[Path, ...], str]]:
        paths = tuple(self.by_path)
        children = [
            (jax.tree_util.DictKey(repr(path)), self.by_path[path]) for path in sorted(paths, key=repr)
        ]
        return children, (paths, repr(paths))  # 1 and True are equal, but are not the same name

    @classmethod
    def tree_unflatten(cls, names: tuple[tuple[Path, ...], str], arrays: Iterable[Any]) -> _Values:
        paths, _ = names
        by_path = dict(zip(sorted(paths, key=repr), arrays, strict=True))
        return cls({path: by_path[path] for path in paths})


def _with_named_values(trial: Callable[..., object], *arguments: PyTree) -> _Values:
    try:
        result = trial(*arguments)
    except Exception as error:
        if _shows_plain_python(error):
            error.add_note(_FOR_PLAIN_PYTHON)
        raise
    return _Values({path: jnp.asarray(value) for path, value in named_values(result)})


def _shows_plain_python(error: Exception) -> bool:
    """Whether the trial took its key for a generator, or used a traced value where a number is needed."""
    if isinstance(error, AttributeError):
        return isinstance(error.obj, jax.core.Tracer | jax.core.ShapedArray) or "Tracer" in str(error)
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    return isinstance(error, TypeError | ValueError) and bool(re.search(r"Tracer|PRNG|key<", str(error)))


def compiled_pieces(
    trial: Callable[..., object],
    points: grids.Points,
    shared: tuple[PyTree, ...],
    options: engine.Options,
    bar: engine.Progress,
    *,
    key: Key,
    n_runs: int,
    keep: bool,
) -> Generator[tuple[int, Span, Piece], None, None]:
    """Each scenario's, in order, with its row. They have the form of a plain trial's."""

    def check_fits(outputs: dict[grids.Family, PyTree]) -> None:
        sizes = [len(family.rows) * programs.size_in_bytes(own) for family, own in outputs.items()]
        check_runs_fit(sum(sizes), n_runs)

    goal = engine.Goal("study", check_fits if keep else None)
    named = functools.partial(_with_named_values, trial)
    plan = engine.plan(named, points, shared, options, goal, key=key, n_runs=n_runs)
    with contextlib.closing(engine.drive(plan, bar)) as pieces:
        for job, own in itertools.groupby(pieces, key=lambda pair: pair[0].job):
            row = int(plan.jobs[job].rows[0])
            for span, piece in _lengthened(own, n_runs):
                yield row, span, piece


def _lengthened(pieces: Iterable[tuple[Span, Piece]], n_runs: int) -> Iterator[tuple[Span, Piece]]:
    """One scenario's pieces on the host, with the short ones joined."""
    start = 0
    waiting: dict[Path, list[np.ndarray]] = {}
    for span, piece in pieces:
        for path, array in piece.rows.by_path.items():
            waiting.setdefault(path, []).append(programs.to_host(array))
        if span.stop == n_runs or span.stop - start >= _SHORTEST_TALLIED:
            columns = {path: np.concatenate(arrays) for path, arrays in waiting.items()}
            yield span._replace(start=start), Piece(Notes(drew=True), columns)
            start = span.stop
            waiting = {}
