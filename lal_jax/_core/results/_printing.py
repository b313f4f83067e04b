"""Results as a few readable lines, and as a table in a notebook."""

from __future__ import annotations

import dataclasses
import html
import itertools
import math
import textwrap
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_WEIGHTS = ("best_params", "best_state")
_MOST_SHOWN, _MOST_READ, _WIDTH = 8, 10**7, 100


def printable(cls: type[T]) -> type[T]:
    cls.__repr__, cls._repr_html_ = as_text, as_html  # type: ignore
    return cls


def as_text(result: object) -> str:
    name, rows = type(result).__name__, _rows(result)
    if len(line := f"{name}({', '.join(f'{field}={text}' for field, text in rows.items())})") <= 80:
        return line
    width = max(map(len, rows))
    return "\n".join([_heading(result), *(f"  {field:<{width}}  {text}" for field, text in rows.items())])


def as_html(result: object) -> str:
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{field}</th><td {left}>{html.escape(text)}</td></tr>"
        for field, text in _rows(result).items()
    )
    return f"<table><caption {left}>{html.escape(_heading(result))}</caption>{''.join(rows)}</table>"


def is_readable(*values: object) -> bool:
    """Whether all are arrays of numbers that can be read now. A pytree's leaves may be anything."""
    return all(
        (isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "biufV")
        or (
            isinstance(x, jax.Array)
            and not isinstance(x, jax.core.Tracer)
            and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
            and not x.is_deleted()
            and (x.is_fully_addressable or x.is_fully_replicated)
        )
        for x in values
    )


def _heading(result: object) -> str:
    summary = (type(result).__doc__ or "").strip().partition("\n")[0].replace("`", "")
    return f"{type(result).__name__}: {summary}"


def _rows(result: Any) -> dict[str, str]:
    """A class may choose its rows in `_shown`. By default they are its public fields."""
    if hasattr(result, "_shown"):
        fields = result._shown()
    else:
        names = getattr(result, "_fields", None) or [field.name for field in dataclasses.fields(result)]
        fields = {name: getattr(result, name) for name in names if not name.startswith("_")}
    return {
        name: _sizes(value)
        if name in _WEIGHTS
        else textwrap.shorten(_brief(value), _WIDTH, placeholder=" ...")
        for name, value in fields.items()
        if value is not None
    }


def _sizes(tree: object) -> str:
    sizes = [math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(tree)]
    return f"{sum(sizes):,} number{'s' * (sum(sizes) != 1)} in {len(sizes):,} array{'s' * (len(sizes) != 1)}"


def _brief(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        readable = is_readable(value) and value.size <= _MOST_READ
        return _of_array(np.asarray(value)) if readable else f"{value.dtype}{list(value.shape)}"
    if type(value).__repr__ is as_text:
        return f"a {type(value).__name__}"
    if isinstance(value, Mapping):
        return (
            "{" + ", ".join(f"{name}: {_brief(x)}" for name, x in itertools.islice(value.items(), 30)) + "}"
        )
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(_brief, value[:60])) + ")"
    return repr(value)


def _of_array(array: np.ndarray) -> str:
    if array.ndim == 0:
        return str(array) if array.dtype.kind in "biu" else f"{float(array):.6g}"
    if array.size <= _MOST_SHOWN:
        return _listed(array) if array.size else f"empty, of shape {array.shape}"
    count = " x ".join(f"{n:,}" for n in array.shape)
    if array.dtype == bool:
        return f"{np.count_nonzero(array):,} of {count} are True"
    finite = array[np.isfinite(array)]
    span = f" from {_listed(finite.min())} to {_listed(finite.max())}" if finite.size else ""
    others = {"infinite": np.count_nonzero(np.isinf(array)), "NaN": np.count_nonzero(np.isnan(array))}
    return f"{count} values{span}" + "".join(f", {n:,} {kind}" for kind, n in others.items() if n)


def _listed(array: np.ndarray) -> str:
    if array.ndim:
        return "[" + ", ".join(map(_listed, array)) + "]"
    return str(array) if array.dtype.kind in "biu" else f"{float(array):.4g}"
