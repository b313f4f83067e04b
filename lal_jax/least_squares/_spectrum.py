"""The decomposition that serves every penalty of a ridge path."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import numerics
from lal_jax.least_squares._basis import basis_of


class Spectrum(NamedTuple):
    """X = U factor, with orthonormal U, and X'X = directions diag(eigenvalues) directions'."""

    factor: jax.Array
    target: jax.Array  # U'y
    directions: jax.Array
    eigenvalues: jax.Array
    rotated: jax.Array  # X directions, with each column times its stretch
    stretches: jax.Array  # powers of two that bring short columns near length 1, so that no square underflows
    noise: jax.Array  # the squared rounding error in each column of `rotated`
    in_doubt: jax.Array  # whether the eigenvalues of 0 may be rounding's work


def spectrum_of(x: jax.Array, y: jax.Array, x_sizes: jax.Array, removed: jax.Array | None = None) -> Spectrum:
    vectors, to_coef, rank, condition, _ = basis_of(x, x_sizes, removed)
    factor, target = _coordinates(x, vectors), _coordinates(y, vectors)
    factor = jnp.where(jnp.isfinite(factor), factor, 0)
    order = jnp.argsort(-x_sizes)  # large columns first keeps the small singular values accurate
    left, singular, rows = numerics.svd(factor[:, order])
    directions = rows.T[jnp.argsort(order)]
    singular = jnp.where(jnp.arange(len(singular)) < rank, singular, 0)
    scaled = left * singular[None]
    # An entry that pairs a large column with a small singular value is tiny, and the SVD gives it no digits.
    # Solving for it does.
    tiny = (jnp.linalg.norm(to_coef, axis=1)[:, None] * singular[None] < 0.1) & (singular > 0)[None]
    directions = jnp.where(tiny, numerics.matmul(to_coef, scaled), directions)
    in_range = (singular == 0) | (jnp.abs(jnp.log2(singular)) < 0.45 * jnp.finfo(x.dtype).maxexp)
    eigenvalues = jnp.where(in_range, singular**2, jnp.nan)  # NaN makes the costs infinite and untrusted
    stretches = jnp.ldexp(jnp.ones_like(singular), jnp.maximum(-jnp.frexp(lax.stop_gradient(singular))[1], 0))
    stretches = jnp.where(in_range, stretches, 1)
    inherited = (
        jnp.finfo(x.dtype).eps * jnp.linalg.norm(factor, axis=0)[:, None] * directions * stretches[None]
    )
    missed = (numerics.matmul(factor, directions) - scaled) * stretches[None]
    noise = lax.stop_gradient(jnp.square(missed).sum(axis=0) + jnp.square(inherited).sum(axis=0))
    rotated = numerics.matmul(vectors, scaled * stretches[None])
    return Spectrum(factor, target, directions, eigenvalues, rotated, stretches, noise, condition == jnp.inf)


def _coordinates(columns: jax.Array, vectors: jax.Array) -> jax.Array:
    """The second product takes back the rounding of the first one's long sums, and that of the vectors."""
    first = numerics.matmul(vectors.T, columns)
    return first + numerics.matmul(vectors.T, columns - numerics.matmul(vectors, first))
