"""Per-example losses over a data set too large for one batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, programs


def per_example_losses(
    loss_fn: Callable[..., jax.Array], params: Any, *data: Any, batch_size: int = 1024
) -> jax.Array:
    """`loss_fn(params, *data)`, computed at most `batch_size` examples at a time.

    The data have examples along their first axis, of any length. `loss_fn` takes a batch and returns one loss
    for each example, which must not depend on the rest of the batch: put batch norm in evaluation mode.

    >>> lal.training.per_example_losses(lambda w, x: w * x, 2.0, jnp.arange(3.0), batch_size=2).tolist()
    [0.0, 2.0, 4.0]
    """
    loss_fn = programs.as_function(loss_fn, "loss_fn")
    return _evaluate(
        loss_fn, inputs.as_size(batch_size, "batch_size"), params, inputs.as_rows(data, "data")[0]
    )


@functools.partial(jax.jit, static_argnames=("loss_fn", "batch_size"))
def _evaluate(loss_fn: Callable[..., jax.Array], batch_size: int, params: Any, data: Any) -> jax.Array:
    def losses_of(batch: Any) -> jax.Array:
        losses, rows = loss_fn(params, *batch), len(jax.tree.leaves(batch)[0])
        if jnp.shape(losses) != (rows,):
            raise ValueError(
                f"loss_fn must return one loss for each example, shape ({rows},), not their mean; "
                f"got {jnp.shape(losses)}."
            )
        return inputs.as_floats(losses, "loss_fn's result", rounding="up")

    return programs.map_batches(losses_of, data, batch_size)
