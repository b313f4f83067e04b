"""Axes whose values are not arrays, and so need a program each."""

from __future__ import annotations

import copy
import itertools
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs
from lal_jax._core.inputs import PyTree

_NUMERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(?P<exponent>[eE][-+]?\d+)?")


class Static(Sequence[Any]):
    """A column of Python values. Index it as an array, with a pick's `index` too."""

    def __init__(self, distinct: Sequence[Any], codes: np.ndarray) -> None:
        self.distinct = tuple(distinct)
        self.codes = codes

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Any) -> Any:
        inputs.require_concrete(
            "A static axis holds Python values, so it cannot be indexed under jit. Return the index.", index
        )
        codes = self.codes[index if isinstance(index, slice) else np.asarray(index)]
        if not np.ndim(codes):
            return self.distinct[codes]
        rows = copy.copy(self)
        rows.codes = codes.ravel()
        return rows

    def __eq__(self, other: object) -> Any:
        """Which rows equal a value, as for an array."""
        if isinstance(other, Static):
            return np.array([a == b for a, b in zip(self, other, strict=True)])
        return np.array([bool(value == other) for value in self.distinct])[self.codes]

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __repr__(self) -> str:
        if len(self) <= 12:
            return f"static({self.tolist()!r})"
        return f"static({len(self):,} of {list(self.distinct)!r})"

    def tolist(self) -> list[Any]:
        """The values as a list."""
        return [self.distinct[code] for code in self.codes]


def static(values: Iterable[Any]) -> Static:
    """Mark an axis whose values must reach your function as Python values, such as widths or flags.

    Text, functions, tuples and None are static without being marked. Each combination of static values is
    compiled on its own.

    Args:
        values: The axis's values, in order.

    Returns:
        A `Static` column.

    Examples:
        >>> points = lal.grid(width=lal.static([2, 5]))
        >>> lal.sweep(lambda point: jnp.ones(point["width"]).sum(), points).tolist()
        [2.0, 5.0]
    """
    if isinstance(values, str | bytes | Mapping | set | frozenset) or not isinstance(values, Iterable):
        raise TypeError(f"A static axis must be a list of values in some order, got {values!r}.")
    items = [item.copy() if isinstance(item, np.ndarray) else item for item in listed(values)]
    if not items:
        raise ValueError("A static axis must hold at least 1 value.")
    code_of: dict[Hashable, int] = {}
    distinct: list[Any] = []
    codes = []
    for value in items:
        code = code_of.setdefault(identity_of(value), len(distinct))
        codes.append(code)
        if code == len(distinct):
            distinct.append(value)
    return Static(distinct, np.array(codes))


def listed(values: Iterable[Any]) -> list[Any]:
    if not isinstance(values, Sized):
        name = "the number of values from an iterator"
        items = list(itertools.islice(values, inputs.MOST[name] + 1))
        inputs.check_size(len(items), name, "It may be endless; if not, pass a list.")
        return items
    if not isinstance(values, list):
        inputs.check_size(len(values), "the number of values on a static axis")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def marked_values(values: Iterable[Any]) -> Static:
    """As `static`, for values that the user did not mark."""
    column = static(values)
    beside_numbers = any(isinstance(x, numbers.Number) for x in column.distinct)
    for x in column.distinct:
        numeral = _NUMERAL.fullmatch(x) if isinstance(x, str) else None
        if numeral and (beside_numbers or numeral["exponent"]):
            inputs.warn(
                f"{x!r} is text, not a number, and reaches your function as text. YAML reads 1e-3 so: "
                "convert it with float(), or mark the axis with lal.static if text is meant."
            )
            break
    return column


def identity_of(value: object) -> Any:
    """1, 1.0 and True are equal, but trace differently."""
    if isinstance(value, tuple | list):
        return type(value), *map(identity_of, value)
    if isinstance(value, dict):
        return type(value), *map(identity_of, value.items())
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), repr(value) if isinstance(value, float) else value


def marked(tree: PyTree) -> Any:
    """The pytree, with every column that cannot be an array made static. Frames become dicts."""

    def mark(node: Any) -> Any:
        if inputs.is_frame(node) and id(node) == id(tree):
            return {name: mark(node[name]) for name in node.columns}
        return marked_values(node) if _needs_marking(node) else node

    return jax.tree.map(mark, tree, is_leaf=_needs_marking)


def _needs_marking(node: Any) -> bool:
    """Whether it is a column of values that no array can hold."""
    if not isinstance(node, list | tuple):
        return _is_vector_of_objects(node)
    if any(map(is_column, jax.tree.leaves(node))):
        return False
    if isinstance(node, list):
        are_ranges = all(isinstance(item, range) for item in node)
        return bool(node) and not is_table(node) and not are_ranges
    if all(map(is_number, node)) or all(map(_holds_columns, node)):
        return False
    return not _holds_columns(node) or isinstance(node[0], tuple)


def _is_vector_of_objects(node: Any) -> bool:
    is_tensor = isinstance(node, jax.Array) or hasattr(node, "detach")  # JAX's or PyTorch's
    if is_tensor or not is_array(node) or len(node.shape) != 1:
        return False
    values = np.asarray(node)
    if values.dtype != object:
        return values.dtype.kind in "UST"
    return not all(map(is_number, values)) and not _is_numeric_column(node)


def is_column(leaf: Any) -> bool:
    return isinstance(leaf, Static) or (is_array(leaf) and leaf.shape != ())


def is_table(values: list[Any]) -> bool:
    """Whether these are numbers, or lists of numbers that have one shape."""
    while _are_lists_of_one_length(values):
        values = list(itertools.chain.from_iterable(values))
    return bool(values) and all(map(is_number, values))


def _are_lists_of_one_length(values: list[Any]) -> bool:
    if not all(isinstance(value, list) for value in values):
        return False
    return len(set(map(len, values))) == 1


def is_array(value: Any) -> bool:
    """Dtypes and NumPy's text have a shape too."""
    has_shape = isinstance(getattr(value, "shape", None), tuple)
    return has_shape and not isinstance(value, str | bytes | type | np.dtype)


def _is_numeric_column(node: Any) -> bool:
    return getattr(node.dtype, "kind", "O") in "biuf"  # pandas' nullable numbers, with a missing one


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (is_array(value) and value.shape == ())


def _holds_columns(value: object) -> bool:
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, list | range))
    return bool(leaves) and all(isinstance(leaf, list | range) for leaf in leaves)
