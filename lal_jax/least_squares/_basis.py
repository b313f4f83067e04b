"""An orthonormal basis of the columns of X: the one factorisation that serves all n points.

It is found in two passes. The first makes the columns roughly orthonormal, and the second, a Cholesky step,
finishes the job. The result does not depend on the first pass, so gradients skip it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import numerics, programs
from lal_jax._core.inputs import AnyArray
from lal_jax.least_squares._dependence import separated, shortest, shortest_in_span

GAP = 64  # the rank is sure only if the kept singular values are so many times the noise


class Basis(NamedTuple):
    vectors: jax.Array  # (rows, k): orthonormal, or zero beyond the rank
    to_coef: jax.Array  # (d, k): from coordinates in the basis to the shortest coefficients
    rank: jax.Array
    condition: jax.Array  # of X with columns of length 1; inf if rounding leaves the rank in doubt
    nulls: jax.Array  # (d, k): zeros, and beyond the rank the coefficients that give 0, unless rows < d


def basis_of(x: jax.Array, column_sizes: jax.Array, removed: jax.Array | None = None) -> Basis:
    """`removed` is the length that centring took off each column. Its digits were rounded too."""
    scale = jnp.where(column_sizes > 0, column_sizes, 1)
    scaled, removed = x / scale[None], jnp.zeros_like(scale) if removed is None else removed / scale
    to_rough, to_coef, rank, condition, nulls = _first_pass(*lax.stop_gradient((scaled, scale, removed)))
    rough = numerics.matmul(scaled, to_rough)
    unused = jnp.arange(rough.shape[1]) >= rank
    correction = numerics.inverse_root(numerics.matmul(rough.T, rough) + jnp.diag(unused.astype(x.dtype)))
    vectors, to_coef = numerics.matmul(rough, correction), numerics.matmul(to_coef, correction)
    return Basis(vectors, to_coef, rank, condition, nulls)


def _first_pass(x: jax.Array, scale: jax.Array, removed: jax.Array) -> Basis:
    """As a `Basis`, but with the map from x to the rough vectors in their place."""
    rows, d = x.shape
    if rows < d:
        return _by_reflections(x, scale, removed)
    gram = numerics.matmul(x.T, x)
    lengths = jnp.sqrt(jnp.diag(gram))
    to_rough = numerics.inverse_root(gram)
    condition = jnp.linalg.norm(to_rough * lengths[:, None])
    quick = Basis(to_rough, to_rough / scale[:, None], jnp.asarray(d, int), condition, jnp.zeros_like(gram))
    # The Gram matrix squares the condition number. The test also fails for NaN.
    hard = ~(condition**2 * noise_level(x) < 0.1)
    return lax.cond(
        programs.any_in_batch(hard),
        lambda: jax.tree.map(lambda a, b: jnp.where(hard, a, b), _by_reflections(x, scale, removed), quick),
        lambda: quick,
    )


def noise_level(x: AnyArray) -> float:
    """The relative rounding error of a sum over the rows of x."""
    return float(jnp.finfo(x.dtype).eps) * (16 + len(x) ** 0.5 / 4)


def last_digit(d: int, dtype: np.dtype) -> float:
    """How long rounding alone can make a combination of d dependent columns of length 1."""
    return float(jnp.finfo(dtype).eps) * (2 + d**0.5 / 8)


@numerics.looped_on_cpu
def _by_reflections(x: jax.Array, scale: jax.Array, removed: jax.Array) -> Basis:
    x = jnp.where(jnp.isfinite(x), x, 0)
    triangle = jnp.linalg.qr(x, mode="r")
    lengths = jnp.linalg.norm(triangle, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    _, singular, rows = jnp.linalg.svd(triangle / lengths[None], full_matrices=False)
    kept = singular > noise_level(x) * singular[0]
    inverse = jnp.where(kept, 1 / singular, 0)
    to_rough = rows.T * inverse[None] / lengths[:, None]
    condition, eps = jnp.linalg.norm(inverse), jnp.finfo(x.dtype).eps

    rough, nulls = numerics.matmul(x, to_rough), jnp.where(kept[None], 0, rows.T / lengths[:, None])
    nulls -= numerics.matmul(to_rough, numerics.matmul(rough.T, numerics.matmul(x, nulls)))  # its own error
    uncentred = jnp.linalg.norm(nulls * jnp.hypot(lengths, removed)[:, None], axis=0)
    vanish = (
        jnp.linalg.norm(numerics.matmul(x, nulls), axis=0) <= last_digit(len(lengths), x.dtype) * uncentred
    )
    is_sure = kept.all() | (vanish.all() & (GAP * noise_level(x) * condition < 1))

    solutions, lengths_given = to_rough / scale[:, None], lengths * scale
    if len(x) < len(lengths):
        to_coef = shortest_in_span(solutions, rows.T, kept, lengths_given)
    else:
        entry_noise = jnp.minimum(2 * eps * condition, noise_level(x) * 16)
        nulls = separated(nulls * lengths[:, None], kept.sum(), entry_noise) / lengths_given[:, None]
        to_coef = shortest(solutions, nulls)
    return Basis(to_rough, to_coef, kept.sum(), jnp.where(is_sure, condition, jnp.inf), nulls)
