"""Check a least-squares problem and bring it to one shape."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, numerics
from lal_jax._core.inputs import AnyArray, ArrayLike

T = TypeVar("T")


class Problem(NamedTuple):
    """x is (n, p, d), y is (n, p), and `where` is (n,) or None. A y with c columns is (c, n, 1)."""

    x: jax.Array
    y: jax.Array
    where: jax.Array | None

    @property
    def by_column(self) -> bool:
        return self.y.ndim == 3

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

    def centred(self) -> tuple[Problem, jax.Array, jax.Array]:
        """A masked problem less each output's means, and those. With an intercept it is the same fit."""

        def centre(values: AnyArray) -> tuple[jax.Array, jax.Array]:
            keep = True if self.where is None else inputs.with_trailing(self.where, values.ndim - 1)
            rest, mean = values, jnp.zeros_like(values[0])
            for _ in range(2):  # the second pass takes back the first one's rounding
                shift = rest.sum(axis=0) / jnp.maximum(self.n_used(), 1)
                rest, mean = jnp.where(keep, rest - shift[None], 0), mean + shift
            constant = jnp.abs(rest).max(axis=0) <= jnp.finfo(values.dtype).eps * jnp.abs(mean) / 8
            return jnp.where(constant[None], 0, rest), mean

        (x, x_mean), (y, y_mean) = centre(self.x), centre(self.y)
        return Problem(x, y, self.where), x_mean, y_mean

    def length_of(self, x_mean: jax.Array) -> jax.Array:
        """What `centred` took off the length of each column."""
        return numerics.euclidean_norm(jax.lax.stop_gradient(x_mean), 0) * jnp.sqrt(self.n_used())

    def ones(self) -> jax.Array:
        """(n, p, p): a column for each output's intercept."""
        n, p = self.y.shape
        rows = jnp.ones(n, self.x.dtype) if self.where is None else self.where.astype(self.x.dtype)
        return rows[:, None, None] * jnp.eye(p, dtype=self.x.dtype)[None]

    def finish(self, costs: jax.Array, masked_value: float | bool = jnp.inf) -> jax.Array:
        return costs if self.where is None else jnp.where(self.where, costs, masked_value)


def as_problem(x: ArrayLike, y: ArrayLike, where: ArrayLike | None) -> Problem:
    inputs.check_aligned({"x": x, "y": y, "where": where})
    given_x, given_y = x, y
    (x, in_x), (y, in_y) = inputs.as_present(x, "x"), inputs.as_present(y, "y")
    _check_shapes(x.shape, y.shape)
    mask = inputs.as_mask(where, x.shape[:1])
    for present in (in_x, in_y):  # a row with a masked entry is left out
        mask = inputs.both_masks(
            mask, None if present is None else np.asarray(present.reshape(len(x), -1).all(axis=1))
        )
    if mask is not None and len(mask) != len(x):
        mask = jnp.broadcast_to(mask, x.shape[:1])
    x, y = inputs.common_dtype(_checked(x, "x", mask, given_x), _checked(y, "y", mask, given_y))
    mask = None if mask is None else inputs.owned(mask)  # the result keeps it
    if x.ndim == 2:
        x, y = x[:, None], y.T[..., None]
    return Problem._make((x, y, mask))


def as_table_problem(x: ArrayLike, y: ArrayLike, where: ArrayLike | None) -> Problem:
    """For the methods whose point is one row of x."""
    if getattr(x, "ndim", 2) == 3 or (problem := as_problem(x, y, where)).x.shape[1] > 1:
        raise ValueError(f"x must be (n, d), with one row for each point; got {np.shape(x)}.")  # type: ignore[arg-type]
    return problem


def for_each_column(function: Callable[[Problem], T], problem: Problem, axis: int = 0) -> T:
    """`function(problem)`, or its results for y's columns along a new axis. They share the work on x."""
    if not problem.by_column:
        return function(problem)
    return jax.vmap(lambda y: function(problem._replace(y=y)), out_axes=axis)(problem.y)


def as_penalties(value: ArrayLike, name: str) -> AnyArray:
    penalties = inputs.owned(inputs.as_floats(value, name))  # the result may keep them
    if penalties.ndim > 1 or penalties.size == 0:
        raise ValueError(f"{name} must be one number or a vector of them, got shape {penalties.shape}.")
    inputs.require(inputs.is_nonnegative, f"{name} must be finite and at least 0.", penalties)
    return penalties


def _check_shapes(x: tuple[int, ...], y: tuple[int, ...]) -> None:
    has_columns = len(x) == len(y) == 2 and x[0] == y[0]
    if len(x) in (2, 3) and (y == x[:-1] or has_columns) and 0 not in x + y:
        return
    advice = " For one feature, pass x[:, None]." if len(x) == 1 else ""
    raise ValueError(
        "x must be (n, d) with y (n,) or (n, p), or (n, p, d) with y (n, p), and not empty; "
        f"got x {x} and y {y}.{advice}"
    )


def _checked(array: AnyArray, name: str, mask: AnyArray | None, given: object) -> AnyArray:
    rows = None if mask is None else inputs.with_trailing(mask, array.ndim - 1)
    inputs.require_finite(array, name, rows, given)
    return inputs.as_floats(inputs.zero_masked(array, rows), name, given=given)


def predict(fitted: Any, x: ArrayLike) -> jax.Array:
    """x coef plus any intercept, after the axes that `coef` has in front. That of y's columns comes last."""
    inputs.check_fitted_columns(fitted, x, "x")
    x, d = inputs.as_floats(x, "x"), fitted.coef.shape[-1] - fitted.n_intercepts
    ending = (d,) if fitted.n_intercepts <= 1 else (fitted.n_intercepts, d)
    if x.shape[-len(ending) :] != ending:
        raise ValueError(f"x must end in the shape {ending}, as the fitted rows did; got {x.shape}.")

    def one(coef: jax.Array) -> jax.Array:
        values = numerics.matmul(x.astype(coef.dtype), coef[:d])
        if not fitted.n_intercepts:
            return values
        return values + (coef[d] if fitted.n_intercepts == 1 else inputs.with_ndim(coef[d:], values.ndim))

    rows = jax.vmap(one)(fitted.coef.reshape(-1, fitted.coef.shape[-1]))
    values = rows.reshape(fitted.coef.shape[:-1] + rows.shape[1:])
    return jnp.moveaxis(values, fitted.coef.ndim - 2, -1) if fitted.by_column else values
