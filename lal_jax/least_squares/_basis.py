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

GAP = 64  # the rank is sure only if the kept singular values are so many times the noise


class Basis(NamedTuple):
    vectors: jax.Array  # (rows, k): orthonormal, or zero beyond the rank
    to_coef: jax.Array  # (d, k): from coordinates in the basis to the shortest coefficients
    rank: jax.Array
    condition: jax.Array  # of X with columns of length 1; inf if rounding leaves the rank in doubt


def basis_of(x: jax.Array, column_sizes: jax.Array) -> Basis:
    scale = jnp.where(column_sizes > 0, column_sizes, 1)
    scaled = x / scale[None]
    to_rough, to_coef, rank, condition = _first_pass(lax.stop_gradient(scaled), scale)
    rough = numerics.matmul(scaled, to_rough)
    unused = jnp.arange(rough.shape[1]) >= rank
    correction = numerics.inverse_root(numerics.matmul(rough.T, rough) + jnp.diag(unused.astype(x.dtype)))
    return Basis(numerics.matmul(rough, correction), numerics.matmul(to_coef, correction), rank, condition)


def _first_pass(x: jax.Array, scale: jax.Array) -> Basis:
    """As a `Basis`, but with the map from x to the rough vectors in their place."""
    rows, d = x.shape
    if rows < d:
        return _by_reflections(x, scale)
    gram = numerics.matmul(x.T, x)
    lengths = jnp.sqrt(jnp.diag(gram))
    to_rough = numerics.inverse_root(gram)
    condition = jnp.linalg.norm(to_rough * lengths[:, None])
    quick = Basis(to_rough, to_rough / scale[:, None], jnp.asarray(d, int), condition)
    # The Gram matrix squares the condition number. The test also fails for NaN.
    hard = ~(condition**2 * noise_level(x) < 0.1)
    return lax.cond(
        programs.any_in_batch(hard),
        lambda: jax.tree.map(lambda a, b: jnp.where(hard, a, b), _by_reflections(x, scale), quick),
        lambda: quick,
    )


def noise_level(x: jax.Array) -> float:
    """The relative rounding error of a sum over the rows of x."""
    return float(jnp.finfo(x.dtype).eps) * (16 + len(x) ** 0.5 / 4)


def last_digit(d: int, dtype: np.dtype) -> float:
    """How long rounding alone can make a combination of d dependent columns of length 1."""
    return float(jnp.finfo(dtype).eps) * (2 + d**0.5 / 8)


@numerics.looped_on_cpu
def _by_reflections(x: jax.Array, scale: jax.Array) -> Basis:
    x = jnp.where(jnp.isfinite(x), x, 0)
    triangle = jnp.linalg.qr(x, mode="r")
    lengths = jnp.linalg.norm(triangle, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    _, singular, rows = jnp.linalg.svd(triangle / lengths[None], full_matrices=False)
    kept = singular > noise_level(x) * singular[0]
    inverse = jnp.where(kept, 1 / singular, 0)
    to_rough = rows.T * inverse[None] / lengths[:, None]
    to_coef = _shortest(to_rough / scale[:, None], rows.T, kept, lengths * scale, noise_level(x))
    condition = jnp.linalg.norm(inverse)
    to_dropped = jnp.where(kept[None], 0, rows.T / lengths[:, None])
    has_gap = GAP * noise_level(x) * condition < 1
    is_sure = kept.all() | (has_gap & _are_zero(numerics.matmul(x, to_dropped), numerics.matmul(x, to_rough)))
    return Basis(to_rough, to_coef, kept.sum(), jnp.where(is_sure, condition, jnp.inf))


def _are_zero(dropped: jax.Array, kept: jax.Array) -> jax.Array:
    """Whether the dropped combinations vanish to the last digit, apart from the factorisation's error."""
    rest = dropped - numerics.matmul(kept, numerics.matmul(kept.T, dropped))
    return (jnp.linalg.norm(rest, axis=0) <= last_digit(rest.shape[1], rest.dtype)).all()


def _shortest(
    solutions: jax.Array, directions: jax.Array, kept: jax.Array, lengths: jax.Array, noise: float
) -> jax.Array:
    """Project solutions on the row space of the unscaled X.

    Only columns that depend on others take part, so that rounding in large columns cannot swamp small ones.
    """
    d, k = directions.shape
    tied = (jnp.linalg.norm(jnp.where(kept[None], 0, directions), axis=1) > 16 * noise) | (k < d)
    weights = jnp.where(tied, lengths / jnp.max(lengths, where=tied, initial=0), 1)
    order = jnp.argsort(-weights)  # reflections keep small rows accurate only if these come last
    span = jnp.linalg.qr((directions * weights[:, None])[order])[0][jnp.argsort(order)]
    span = jnp.where(kept[None] & tied[:, None], span, 0)
    return jnp.where(tied[:, None], numerics.matmul(span, numerics.matmul(span.T, solutions)), solutions)
