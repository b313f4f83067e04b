"""The types of what users pass."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import Protocol, TypeAlias, TypeVar

import jax
import numpy as np


class Container(Protocol):
    """A pandas, polars or xarray object, a PyTorch tensor, or whatever else NumPy can read."""

    def __array__(self) -> np.ndarray: ...


ArrayLike: TypeAlias = jax.typing.ArrayLike | Fraction | Container | Sequence["ArrayLike"]
LabelsLike: TypeAlias = ArrayLike | Sequence[Hashable]
# Host data stay in NumPy until a compiled function takes them, so that checks can read them under jit.
AnyArray: TypeAlias = jax.Array | np.ndarray
SameArray = TypeVar("SameArray", bound=AnyArray)
Key: TypeAlias = jax.Array
Axis: TypeAlias = int | tuple[int, ...] | None
PyTree: TypeAlias = object  # any class can be registered as one
