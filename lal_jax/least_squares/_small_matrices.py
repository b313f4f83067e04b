"""Stacks of small symmetric matrices. Those of size 1 x 1, for scalar y, need no linear algebra."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from lal_jax._core import numerics


def gram(rows: jax.Array) -> jax.Array:
    if rows.shape[-2] == 1:
        return jnp.sum(jnp.square(rows), axis=-1, keepdims=True)
    return numerics.matmul(rows, rows.mT)


def identity_like(blocks: jax.Array) -> jax.Array:
    return jnp.eye(blocks.shape[-1], dtype=blocks.dtype)[None]


def apply(blocks: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.sum(blocks * vectors[:, None], axis=-1)


def solve(blocks: jax.Array, vectors: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination on all blocks at once. Positive definite ones need no pivoting."""
    if blocks.shape[-1] == 1:
        return vectors / blocks[..., 0]

    def eliminate(j: jax.Array, system: jax.Array) -> jax.Array:
        pivot_row = (system[:, j] / system[:, j, j, None])[:, None]
        is_pivot = (jnp.arange(system.shape[1]) == j)[None, :, None]
        return jnp.where(is_pivot, pivot_row, system - system[:, :, j, None] * pivot_row)

    system = jnp.concatenate([blocks, vectors[..., None]], axis=-1)
    return jax.lax.fori_loop(0, blocks.shape[-1], eliminate, system)[..., -1]


def largest_eigenvalue(blocks: jax.Array) -> jax.Array:
    return blocks[:, 0, 0] if blocks.shape[-1] == 1 else jax.vmap(numerics.top_eigenvalue)(blocks)
