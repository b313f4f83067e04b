"""A user's function as it is at the moment of a call.

`jax.jit` reuses a program for as long as it gets the same function object, whatever has happened to the
things that the function reads. Users who never called `jit` would not expect that, so every call of ours
traces the function anew.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from lal_jax._core.programs._closures import without_arrays
from lal_jax._core.programs._fingerprint import fingerprint, rule_fingerprints, snapshot
from lal_jax._core.programs._pytree import pytree, static_field


class Program:
    """The equations of a trace. Two are equal if they give the same values and derivatives.

    The jaxpr's inputs are the arrays that the function closed over, then its `arguments`.
    """

    def __init__(self, jaxpr: Jaxpr, arguments: Any, results: Any) -> None:
        self.jaxpr, self.arguments, self.results = jaxpr, arguments, results
        form, self._objects, self._rules = fingerprint(jaxpr)
        self.form = form, jax.tree.structure(arguments), jax.tree.structure(results)

    def has_values_of(self, other: Program) -> bool:
        return (self.form, self._objects) == (other.form, other._objects)

    @functools.cached_property
    def derivatives(self) -> Hashable:
        return rule_fingerprints(self.jaxpr)

    def __hash__(self) -> int:
        return hash(self.form)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or not self.has_values_of(other):
            return False
        return self._rules == other._rules or self.derivatives == other.derivatives

    def __deepcopy__(self, memo: Any) -> Program:
        return self


@pytree
class Traced:
    """Stands in for a function, on arguments of the shapes that it was traced with.

    Its leaves are the arrays that the function closed over, so new weights need no new program.
    """

    arrays: list[Any]
    program: Program = static_field()

    def __call__(self, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.arrays, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.program.results), results)


@pytree
class Untraced:
    """The function itself, for a user who debugs it with `jax.disable_jit`."""

    function: Callable[..., Any] = static_field()
    examples: Any = static_field()

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def trace_for_now(function: Callable[..., Any], *arguments: Any, axes: Any = None) -> Any:
    """As `trace`, for work that ends with this call."""
    if jax.config.values["jax_disable_jit"]:
        return Untraced(function, arguments)
    return trace(function, *arguments, axes=axes)


def trace_for_later(function: Callable[..., Any], *arguments: Any) -> Traced:
    """As `trace`, for a result to hold: it has the values that the function's `jax.Ref`s have now."""
    traced = trace(function, *arguments)
    if not any(is_ref := [isinstance(x, jax.Ref) for x in traced.arrays]):
        return traced
    values = [x[...] if ref else x for x, ref in zip(traced.arrays, is_ref, strict=True)]

    def frozen(*arguments: Any) -> Any:
        arrays = [jax.new_ref(x) if ref else x for x, ref in zip(values, is_ref, strict=True)]
        return Traced(arrays, traced.program)(*arguments)

    return trace(frozen, *arguments)


def check_function(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function, got a {type(value).__name__}. Check the order of the arguments."
        )


def trace(function: Callable[..., Any], *arguments: Any, axes: Any = None) -> Traced:
    """Call the function once, on arrays like these. `axes` are the named axes that it may use."""
    try:
        # JAX would answer a function that it has seen from its cache, so it gets a new one.
        closed, results = jax.make_jaxpr(lambda *x: function(*x), axis_env=axes, return_shape=True)(
            *arguments
        )
    except jax.errors.TracerArrayConversionError as error:
        error.add_note("lal_jax compiles your function, so write it with jax.numpy, not with NumPy or SciPy.")
        raise
    jaxpr, arrays = without_arrays(closed)
    types = jax.tree.unflatten(jax.tree.structure(arguments), closed.in_avals)
    return Traced(list(map(snapshot, arrays)), Program(jaxpr, types, results))


def like(array: Any, shape: tuple[int, ...] | None = None) -> Any:
    """An example for `trace`: the type of this array, or of an unsharded one of another shape."""
    kind = jax.typeof(array)
    if shape is None:
        return kind
    return kind.update(shape=shape, sharding=kind.sharding.update(spec=jax.P()))


def varying_together(tree: Any, *others: Any) -> Any:
    """Inside a user's `shard_map`, let all arrays vary by device if any does.

    That is part of their type, and a trace of the data must serve their resamples too.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flags = [jnp.ones_like(_bits(leaf), bool, shape=()) for leaf in jax.tree.leaves((tree, others))]
    return jax.tree.map(lambda x: jnp.where(jnp.stack(flags).all(), x, x), tree)


def _bits(array: Any) -> Any:
    return jax.random.key_data(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else array
