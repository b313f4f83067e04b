"""Mapping in blocks, so that memory follows the inputs and outputs rather than the work between them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from lal_jax._core.programs._tracing import Traced, Untraced, trace


def block_size(elements_per_item: int, *, cpu_elements: int = 1 << 18) -> int:
    """How many items to process at once: enough to fill a CPU's cache, or to keep an accelerator busy."""
    budget = cpu_elements if jax.default_backend() == "cpu" else 1 << 25
    return max(1, budget // max(1, elements_per_item))


def even_blocks(length: int, largest: int) -> tuple[int, int]:
    """The number and size of the fewest equal blocks, of at most `largest` items, that hold `length`."""
    count = max(1, -(-length // largest))
    return count, -(-length // count)


def pad_rows(rows: jax.Array, length: int) -> jax.Array:
    """Repeat the last row up to `length`. Zeros might be input that the mapped function cannot take."""
    missing = length - len(rows)
    return (
        jnp.concatenate([rows, jnp.broadcast_to(rows[-1:], (missing, *rows.shape[1:]))]) if missing else rows
    )


def map_blocks(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`jax.vmap(function)(items)`, at most `size` items at a time. The function is traced once."""
    if size == 1:
        return lax.map(function, items)
    return map_batches(jax.vmap(function), items, size)


def map_batches(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`function(items)` for a function that treats rows independently, at most `size` rows at a time."""
    length = len(jax.tree.leaves(items)[0])
    count, size = even_blocks(length, size)
    if count == 1:
        return function(items)
    blocks = jax.tree.map(lambda x: pad_rows(x, count * size).reshape(count, size, *x.shape[1:]), items)
    return jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:length], lax.map(function, blocks))


def largest_array(function: Traced | Untraced) -> int:
    """The size of the largest array that a function makes from its first argument."""
    if isinstance(function, Untraced):
        function = trace(function.function, *function.examples)
    jaxpr, arguments = function.program.jaxpr, function.program.arguments
    first = len(jaxpr.invars) - len(jax.tree.leaves(arguments))
    varying, largest = set(jaxpr.invars[first : first + len(jax.tree.leaves(arguments[0]))]), 1
    for equation in jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            largest = max(largest, _largest_array(equation))
    return largest


def _largest_array(equation: JaxprEqn) -> int:
    sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
    sizes += [_largest_array(inner) for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns]
    return max(sizes, default=1)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: jax.Array) -> jax.Array:
    """The flag, or under `vmap` whether any is set. `lax.cond` on a batched flag would run both branches."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flags.any()), False
