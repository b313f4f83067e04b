"""Dependent columns: the combinations of them that vanish, and the shortest coefficients."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from lal_jax._core import numerics


def separated(nulls: jax.Array, first: jax.Array, noise: jax.Array) -> jax.Array:
    """The same space, with zeros for the columns that take no part. Its vectors start at column `first`.

    Gauss-Jordan elimination parts the groups of columns, so that rounding in one cannot reach another that is
    far smaller.
    """

    def eliminate(j: jax.Array, nulls: jax.Array) -> jax.Array:
        pivot = jnp.argmax(jnp.abs(nulls[:, j]))
        own = nulls[:, j] / nulls[pivot, j]
        return (nulls - own[:, None] * nulls[pivot][None]).at[:, j].set(own)

    nulls = lax.fori_loop(first, nulls.shape[1], eliminate, nulls)
    return jnp.where(jnp.abs(nulls) > noise * jnp.linalg.norm(nulls, axis=0, keepdims=True), nulls, 0)


def shortest(solutions: jax.Array, nulls: jax.Array) -> jax.Array:
    """Take the null space out of each solution. However that rounds, it leaves the fitted values alone."""
    nulls = nulls / numerics.largest_magnitude(nulls, 0)
    gram = numerics.matmul(nulls.T, nulls)
    damping = jnp.where(jnp.diag(gram) > 0, 16 * jnp.finfo(gram.dtype).eps * jnp.diag(gram), 1)
    root = jnp.linalg.cholesky(gram + jnp.diag(damping))
    for _ in range(2):
        solutions -= numerics.matmul(nulls, cho_solve((root, True), numerics.matmul(nulls.T, solutions)))
    return solutions


def shortest_in_span(solutions: jax.Array, rows: jax.Array, kept: jax.Array, lengths: jax.Array) -> jax.Array:
    """The same for more columns than rows, where the null space would be too large to hold.

    `rows` spans the row space of X with columns of length 1.
    """
    weights = lengths / lengths.max()
    order = jnp.argsort(-weights)  # reflections keep small rows accurate only if these come last
    span = jnp.linalg.qr((rows * weights[:, None])[order])[0][jnp.argsort(order)]
    span = jnp.where(kept[None], span, 0)
    return numerics.matmul(span, numerics.matmul(span.T, solutions))
