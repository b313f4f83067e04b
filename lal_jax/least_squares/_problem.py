"""Check a least-squares problem and bring it to one shape."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lal_jax._core import inputs
from lal_jax._core.inputs import AnyArray, ArrayLike


class Problem(NamedTuple):
    """x is (N, p, d), y is (N, p), and `where` is (N,) or None."""

    x: AnyArray
    y: AnyArray
    where: AnyArray | None

    def n_used(self) -> jax.Array:
        return jnp.asarray(len(self.x) if self.where is None else self.where.sum(), self.x.dtype)

    def masked(self) -> Problem:
        """Masked rows as zeros, which leave a fit as it is."""
        if self.where is None:
            return self
        keep = self.where[:, None]
        return Problem(jnp.where(keep[..., None], self.x, 0), jnp.where(keep, self.y, 0), self.where)

    def sizes(self) -> tuple[jax.Array, jax.Array]:
        """The mean magnitudes of x's columns and of y. They are finite only if the data are."""
        share = 1 / (jnp.maximum(self.n_used(), 1) * self.y.shape[1])
        x, y = jax.lax.stop_gradient((self.x, self.y))
        return jnp.sum(jnp.abs(x) * share, axis=(0, 1)), jnp.sum(jnp.abs(y) * share)

    def finish(self, costs: jax.Array, masked_value: float = jnp.inf) -> jax.Array:
        return costs if self.where is None else jnp.where(self.where, costs, masked_value)


def as_problem(x: ArrayLike, y: ArrayLike, where: ArrayLike | None) -> Problem:
    x, y = inputs.as_array(x, "x"), inputs.as_array(y, "y")
    if x.ndim not in (2, 3) or y.shape != x.shape[:-1] or x.size == 0:
        raise ValueError(
            "x must be (N, d) with y (N,), or (N, p, d) with y (N, p), and not empty; "
            f"got x {x.shape} and y {y.shape}. For one feature, pass x[:, None]."
        )
    mask = inputs.as_mask(where, x.shape[:1])
    if mask is not None and len(mask) != len(x):
        mask = jnp.broadcast_to(mask, x.shape[:1])
    x, y = inputs.common_dtype(_checked(x, "x", mask), _checked(y, "y", mask))
    return Problem(x, y, mask) if x.ndim == 3 else Problem(x[:, None], y[:, None], mask)


def _checked(array: AnyArray, name: str, mask: AnyArray | None) -> AnyArray:
    rows = None if mask is None else inputs.with_trailing(mask, array.ndim - 1)
    inputs.require_finite(array, name, rows)
    return inputs.as_floats(inputs.zero_masked(array, rows), name)
