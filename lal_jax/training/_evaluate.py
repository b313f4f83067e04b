"""Per-example losses over a data set too large for one batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, programs


def per_example_losses(
    loss_fn: Callable[..., jax.Array], params: Any, *data: Any, batch_size: int = 1024
) -> jax.Array:
    """`loss_fn(params, *data)`, computed at most `batch_size` examples at a time.

    Args:
        loss_fn: Takes a batch and returns one loss for each example. That must not depend on the rest of the
            batch: put batch norm in evaluation mode.
        params: The model, as any pytree.
        *data: Arrays with examples along their first axis, of any length.
        batch_size: The most examples in a batch.

    Returns:
        The losses, `(n,)`.

    Examples:
        >>> lal.training.per_example_losses(lambda w, x: w * x, 2.0, jnp.arange(3.0), batch_size=2).tolist()
        [0.0, 2.0, 4.0]
    """
    programs.check_function(loss_fn, "loss_fn")
    data, n = inputs.as_rows(data, "data")
    params = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else inputs.as_shared(x), params)
    rows = programs.even_blocks(n, inputs.as_size(batch_size, "batch_size"))[1]

    def losses_of(params: Any, batch: Any) -> jax.Array:
        losses = loss_fn(params, *batch)
        if jnp.shape(losses) != (rows,):
            raise ValueError(
                f"loss_fn must return one loss for each example, shape ({rows},), not their mean; "
                f"got {jnp.shape(losses)}."
            )
        return inputs.as_floats(losses, "loss_fn's result", rounding="up")

    batch = jax.tree.map(lambda x: programs.like(x, (rows, *x.shape[1:])), data)
    traced = programs.trace_for_now(losses_of, params, batch)
    inputs.warn_if_integers_wrap(traced, params, data)
    return _evaluate(traced, rows, params, data)


@programs.jit_traced("rows")
def _evaluate(losses_of: programs.Traced, rows: int, params: Any, data: Any) -> jax.Array:
    return programs.map_batches(lambda batch: losses_of(params, batch), data, rows)
