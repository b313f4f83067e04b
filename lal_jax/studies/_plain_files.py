"""A plain study's piece as arrays: first its index, which is JSON, and then a column for each quantity."""

from __future__ import annotations

import collections
import json
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from lal_jax._runs import grids, storage
from lal_jax.studies._labels import Labelling
from lal_jax.studies._plain import Notes


def encode(piece: storage.Piece, code: str) -> list[np.ndarray]:
    notes: Notes = piece.summary
    index = {
        "columns": [[path, column.dtype.name] for path, column in piece.rows.items()],
        "labels": [[path, distinct, codes.tolist()] for path, (distinct, codes) in notes.labels.items()],
        "errors": list(notes.errors.items()),
        "warnings": notes.warnings,
        "n_warned": notes.n_warned,
        "drew": notes.drew,
        "changed_inputs": notes.changed_inputs,
        "code": code,
    }
    text = json.dumps(index, default=_as_number)
    return [np.frombuffer(text.encode(), np.uint8), *piece.rows.values()]


def _as_number(name: object) -> object:
    if not isinstance(name, np.number | np.bool_):
        raise TypeError(f"A checkpoint needs text or numbers as the names in trial's result, got {name!r}.")
    return grids.as_typed(name)


def decode(arrays: list[np.ndarray], start: int, run_again: Callable[[int], storage.Piece]) -> storage.Piece:
    """`run_again` does one run now, which tells the dtypes that release 0.3 may have lost."""
    index = json.loads(arrays[0].tobytes())
    if isinstance(index, list):
        paths, errors = index
        stored = dict(zip(_as_tuples(paths), arrays[1:], strict=True))
        restored = storage.with_lost_dtypes(stored, lambda place: run_again(start + place).rows)
        return storage.Piece(Notes(errors=dict(errors), drew=True), restored)

    notes = Notes(
        errors=dict(index["errors"]),
        warnings=collections.Counter(index["warnings"]),
        n_warned=index["n_warned"],
        drew=index["drew"],
        changed_inputs=index["changed_inputs"],
        code=index["code"],
    )
    for path, distinct, codes in index["labels"]:
        notes.labels[_as_tuples(path)] = Labelling(list(_as_tuples(distinct)), np.array(codes))
    columns = {
        _as_tuples(path): storage.as_kind(array, jnp.dtype(dtype))
        for (path, dtype), array in zip(index["columns"], arrays[1:], strict=True)
    }
    return storage.Piece(notes, columns)


def _as_tuples(names: Any) -> Any:
    return tuple(map(_as_tuples, names)) if isinstance(names, list) else names
