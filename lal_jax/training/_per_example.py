"""Per-example losses over a data set too large for one batch."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree


def per_example_losses(
    loss_fn: Callable[..., jax.Array], params: PyTree, *data: PyTree, batch_size: int = 1024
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

    def losses_of(batch: tuple[PyTree, ...], params: PyTree) -> AnyArray:
        losses = loss_fn(params, *batch)
        if jnp.shape(losses) != (rows,):
            raise ValueError(
                f"loss_fn must return one loss for each example, shape ({rows},), not their mean; "
                f"got {jnp.shape(losses)}."
            )
        return inputs.as_floats(losses, "loss_fn's result", rounding="up")

    if programs.is_transformed((params, data)) or jax.config.values["jax_disable_jit"]:
        return programs.map_batches(
            lambda batch: losses_of(batch, params), jax.tree.map(jnp.asarray, data), rows
        )
    traced = programs.trace(
        losses_of, jax.tree.map(lambda x: programs.like(x, (rows, *x.shape[1:])), data), params
    )
    inputs.warn_if_integers_wrap(traced, losses_of, data, params, rows=rows)
    return _evaluate(traced, params, data, rows=rows)


@programs.Kernel
def _evaluate(losses_of: programs.Traced, params: PyTree, data: PyTree, *, rows: int) -> jax.Array:
    return programs.map_batches(lambda batch: losses_of(batch, params), data, rows)
