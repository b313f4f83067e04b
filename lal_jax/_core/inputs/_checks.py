"""Errors and warnings for concrete values. Traced ones cannot raise, so kernels turn them into NaN."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs._labels import place_of
from lal_jax._core.inputs._types import AnyArray, PyTree

P = ParamSpec("P")
R = TypeVar("R")


class UsageWarning(RuntimeWarning):
    """A call ran, but may not mean what was intended, or its answer is of no use."""


def is_concrete(*trees: PyTree) -> bool:
    """Whether this process can read every array in them now."""
    for tree in trees:
        if tree is None or isinstance(tree, np.ndarray):  # the usual case, and far quicker to test
            continue
        for x in jax.tree.leaves(tree):
            if isinstance(x, jax.core.Tracer):
                return False
            if isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated):
                return False
    return True


def fetched(array: jax.typing.ArrayLike) -> AnyArray:
    """The array in NumPy, so that work on it compiles nothing, unless it cannot or should not be read."""
    return where_they_lie(array)[0] if is_concrete(array) else cast(jax.Array, array)


def where_they_lie(*arrays: Any) -> list[Any]:
    """Concrete arrays, all in NumPy unless one should stay on its device."""
    if programs.stays_on_device(*arrays) and not programs.is_staging():
        return list(arrays)
    return [None if array is None else np.asarray(array) for array in arrays]


def when_concrete(check: Callable[P, R]) -> Callable[P, R | None]:
    """Skip a check unless all its arguments can be read."""

    @functools.wraps(check)
    def call(*args: P.args, **kwargs: P.kwargs) -> R | None:
        return check(*args, **kwargs) if is_concrete(*args, *kwargs.values()) else None

    return call


def warn(message: str) -> None:
    """Warn at the user's own line, however many frames of ours and of JAX lie in between."""
    loaded = filter(None, map(sys.modules.get, ("lal_jax", "jax", "flax", "optax")))
    skipped = (*(library.__path__[0] + os.sep for library in loaded), contextlib.__file__[:-3])
    if sys.version_info >= (3, 12):
        warnings.warn(message, UsageWarning, stacklevel=2, skip_file_prefixes=skipped)
    else:  # Python 3.11 lacks that option
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(skipped):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, UsageWarning, stacklevel=level)


@when_concrete
def warn_if(test: Callable[..., object], message: str, *arrays: AnyArray) -> None:
    if test(*where_they_lie(*arrays)):
        warn(message)


@when_concrete
def warn_of_no_spread(cause: str, standard_errors: PyTree) -> None:
    errors = where_they_lie(*jax.tree.leaves(standard_errors))
    if any(x.size for x in errors) and all((x == 0).all() for x in errors):
        warn(
            f"{cause}, so the standard error is 0, though the truth may differ. For a rate or a mean of "
            "bounded losses, lal.mean_limit gives a valid bound even with no event seen."
        )


@when_concrete
def all_infinite(limits: AnyArray) -> bool:
    return limits.size > 0 and bool((where_they_lie(limits)[0] == np.inf).all())


def require_concrete(message: str, *trees: PyTree) -> None:
    if not is_concrete(*trees):
        raise TypeError(message)


def require(
    test: Callable[..., Any],
    message: str,
    *arrays: jax.typing.ArrayLike | None,
    where: AnyArray | None = None,
    given: object = None,
    compares: bool = True,
) -> None:
    """Raise unless `test` holds at every unmasked entry.

    The error shows the first array's offender, by the labels of the container that it was `given` in.
    A test that `compares` nothing by size is spared a pass over a device's data.
    """
    if not is_concrete(*arrays, where):
        return
    mask, *tested = where_they_lie(where, *arrays)
    if compares and programs.array_module(tested) is jnp:
        tested = [_without_subnormals(x) if _may_be_flushed(x) else x for x in tested]
    if _passed(test, mask, *tested).all():
        return
    # Data on a device go to the host only to show what is wrong with them.
    host = [np.asarray(array) for array in arrays]
    passed = _passed(test, None if where is None else np.asarray(where), *host)
    if not passed.all():
        index = tuple(int(i) for i in np.argwhere(~passed)[0])
        place = place_of(index, passed.shape, given)
        raise ValueError(f"{message} Got {np.broadcast_to(host[0], passed.shape)[index]!s}{place}.")


def _passed(test: Callable[..., Any], where: AnyArray | None, *arrays: AnyArray) -> AnyArray:
    xp = programs.array_module(where, arrays)
    with np.errstate(invalid="ignore"), contextlib.nullcontext() if xp is np else _promoting_as_numpy():
        passed: AnyArray = xp.asarray(test(*arrays), bool)
        return passed if where is None else passed | ~where


@contextlib.contextmanager
def _promoting_as_numpy() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _may_be_flushed(array: object) -> bool:
    """float16 is compared as float32, in which all its numbers are normal."""
    kinds = jnp.bfloat16, np.float32, jax.dtypes.canonicalize_dtype(float)
    return isinstance(array, np.ndarray | jax.Array) and array.dtype in kinds


@jax.jit
def _without_subnormals(values: jax.Array) -> jax.Array:
    """Each moves out to the least normal number of its sign, since XLA may compare it as zero."""
    info = jnp.finfo(values.dtype)
    bits = jax.lax.bitcast_convert_type(values, jnp.dtype(f"int{info.bits}"))
    size = bits & jnp.iinfo(bits.dtype).max
    is_subnormal = (size > 0) & (size < 1 << info.nmant)
    return jnp.where(is_subnormal, jnp.where(bits < 0, -info.tiny, info.tiny), values)


def require_no_nan(array: AnyArray, name: str, where: AnyArray | None = None, given: object = None) -> None:
    message = f"{name} must not hold NaN or missing values: fix them, or leave those entries out."
    require(lambda x: x == x, message, array, where=where, given=given, compares=False)


def require_finite(array: AnyArray, name: str, where: AnyArray | None = None, given: object = None) -> None:
    message = f"{name} must be finite, with no NaN or missing values: fix them, or leave those rows out."
    require(_is_finite, message, array, where=where, given=given, compares=False)


def _is_finite(values: AnyArray) -> AnyArray:
    return programs.array_module(values).isfinite(values)


def check_option(value: object, kind: object, name: str) -> None:
    """`kind` is the `Literal` of the options."""
    options = get_args(kind)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_unbatched(single: bool, plural: str) -> None:
    """Guard a method against a result that `vmap` has stacked."""
    if not single:
        raise ValueError(f"This is a batch of {plural}. Use it under jax.vmap.")


def as_scalar(array: AnyArray, name: str) -> AnyArray:
    if array.shape != ():
        raise ValueError(f"{name} must be a single number, got shape {array.shape}.")
    return array


def is_nonnegative(values: AnyArray) -> AnyArray:
    """Finite and at least 0."""
    return (values >= 0) & (values < np.inf)


def is_label(labels: AnyArray, count: int) -> AnyArray:
    labels = labels.astype(float) if labels.dtype == bool else labels
    if labels.dtype.kind in "iu" and count > np.iinfo(labels.dtype).max:  # on a device it would wrap round
        return labels >= 0
    return (labels >= 0) & (labels < count) & (labels.round() == labels)


def is_distribution(probabilities: AnyArray) -> AnyArray:
    """Entry by entry, with room for probabilities that were computed in half precision."""
    total = probabilities.sum(axis=-1, keepdims=True, dtype=np.float32)
    return (probabilities >= 0) & (abs(total - 1) < 0.02)
