"""A p-value for "this candidate breaks a constraint", and the candidates for which that is rejected."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lal_jax._core import bounds, inputs, native, programs, ranks
from lal_jax._core.inputs import AnyArray, Key
from lal_jax.risk import _procedures

Procedure: TypeAlias = Literal["holm", "bonferroni", "fixed_sequence", "split"]


class Constraint(NamedTuple):
    """The mean of the bounded losses must be at most `target`."""

    bounded: bounds.Bounded
    target: AnyArray


def certified_candidates(
    constraints: list[Constraint],
    alpha: AnyArray,
    key: Key | None,
    procedure: Procedure,
    method: bounds.MeanMethod,
) -> tuple[jax.Array, jax.Array]:
    """Which are certified, and their p-values."""
    return _on_host(constraints, alpha, procedure, method) or _compiled(
        constraints, alpha, key, procedure, method
    )


@jax.jit(static_argnames=("procedure", "method"))
def _compiled(
    constraints: list[Constraint],
    alpha: jax.Array,
    key: Key | None,
    procedure: Procedure,
    method: bounds.MeanMethod,
) -> tuple[jax.Array, jax.Array]:
    grid = constraints[0].bounded.sample.losses.shape[:-1]
    tuned_for = alpha.min() / (math.prod(grid) if procedure in ("holm", "bonferroni") else 1)
    fixed, tuned_for = lax.stop_gradient((constraints, tuned_for))
    if procedure == "split":
        return _split(
            fixed, alpha, lambda constraint: _general_log_p(constraint, method, tuned_for, key), key
        )
    log_ps = [_log_p(constraint, method, tuned_for, key) for constraint in fixed]
    return _decide(log_ps, alpha, getattr(_procedures, procedure))


def _split(
    constraints: list[Constraint], alpha: jax.Array, log_p: Callable[[Constraint], jax.Array], key: Any
) -> tuple[jax.Array, jax.Array]:
    """Test on one half, in the order that the other gives. Neither sees the other's losses, even bad ones."""
    ordering = [log_p(_half(constraint, key, 0)) for constraint in constraints]
    testing = [log_p(_bad_as_worst(_half(constraint, key, 1))) for constraint in constraints]
    procedure = functools.partial(_procedures.fixed_sequence, by=_worst(ordering, alpha))
    certified, p = _decide(testing, alpha, procedure)
    # To withhold a certificate afterwards changes no other candidate's test.
    valid = jnp.stack([constraint.bounded.shares()[2][..., 0] for constraint in constraints]).all(axis=0)
    return certified & inputs.with_trailing(valid, alpha.ndim), jnp.where(valid, p, jnp.nan)


def _half(constraint: Constraint, key: Key, side: int) -> Constraint:
    """The constraint with the other half masked. Whole clusters go to one side."""
    sample, _, grouping = constraint.bounded
    n_units = sample.losses.shape[-1] if grouping is None else grouping.size
    sides = jax.random.permutation(jax.random.fold_in(key, 0), n_units) % 2
    chosen = (sides if grouping is None else sides[grouping.codes]) == side
    mask = inputs.with_ndim(chosen, sample.losses.ndim) & sample.used()
    return constraint._replace(bounded=constraint.bounded._replace(sample=sample._replace(mask=mask)))


def _bad_as_worst(constraint: Constraint) -> Constraint:
    """The constraint with `upper` in place of each loss that is NaN or out of range."""
    sample = constraint.bounded.sample
    lower, upper = (jnp.asarray(x, sample.losses.dtype) for x in (constraint.bounded.lower, sample.upper))
    losses = jnp.where((lower <= sample.losses) & (sample.losses <= upper), sample.losses, upper)
    return constraint._replace(bounded=constraint.bounded._replace(sample=sample._replace(losses=losses)))


def _on_host(
    constraints: list[Constraint], alpha: AnyArray, procedure: Procedure, method: bounds.MeanMethod
) -> tuple[jax.Array, jax.Array] | None:
    """Zeros and ones need only a binomial tail, while the general bound takes seconds to compile."""
    if procedure == "split" or not native.is_for_host((constraints, alpha)) or programs.is_staging():
        return None
    if not all(_may_be_binomial(constraint, method) for constraint in constraints):
        return None
    constraints, alpha = jax.tree.map(np.asarray, (constraints, alpha))
    log_ps = [bounded.binomial_log_p(target) for bounded, target in constraints]
    if any(np.isnan(log_p).any() for log_p in log_ps):
        return None
    return jax.device_put(_decide(log_ps, alpha, getattr(_procedures, procedure)))


def _may_be_binomial(constraint: Constraint, method: bounds.MeanMethod) -> bool:
    bounded = constraint.bounded
    return method == "gaffke" and bounded.grouping is None and bounded.sample.losses.shape[-1] <= 1 << 24


def _worst(log_ps: Sequence[AnyArray], like: AnyArray) -> AnyArray:
    return programs.array_module(log_ps).stack([x.astype(like.dtype) for x in log_ps]).max(axis=0).ravel()


def _decide(
    log_ps: Sequence[AnyArray], alpha: AnyArray, procedure: Callable[..., AnyArray]
) -> tuple[jax.Array, jax.Array]:
    xp, grid, levels = programs.array_module(log_ps), log_ps[0].shape, alpha.ravel()
    p = xp.maximum(xp.exp(_worst(log_ps, alpha)), np.finfo(alpha.dtype).tiny)
    certified: Any = procedure(p, levels) & ranks.is_probability(levels)[None]
    return certified.reshape(grid + alpha.shape), p.reshape(grid)


def _log_p(constraint: Constraint, method: bounds.MeanMethod, alpha: jax.Array, key: Any) -> jax.Array:
    general = functools.partial(_general_log_p, constraint, method, alpha, key)
    if not _may_be_binomial(constraint, method):
        return general()
    quick = constraint.bounded.binomial_log_p(constraint.target)
    return lax.cond(programs.any_in_batch(jnp.isnan(quick).any()), general, lambda: quick)


def _general_log_p(
    constraint: Constraint, method: bounds.MeanMethod, alpha: jax.Array, key: Any
) -> jax.Array:
    (sample, lower, grouping), (shares, used, valid) = constraint.bounded, constraint.bounded.shares()
    lower = lower.astype(shares.dtype)
    mean = ((constraint.target.astype(shares.dtype) - lower) / (sample.bound() - lower))[..., 0]
    shuffle = jax.random.fold_in(key, 1) if method == "betting" else None

    def one_row(shares: jax.Array, used: jax.Array, mean: jax.Array) -> jax.Array:
        units = bounds.Units.of(jnp.where(used, shares, 0), used, grouping, shuffle)
        return units.log_p(method, mean, alpha.astype(mean.dtype))

    return jnp.where(
        valid[..., 0] & ~jnp.isnan(mean),
        jnp.vectorize(one_row, signature="(n),(n),()->()")(shares, used, mean),
        jnp.nan,
    )
