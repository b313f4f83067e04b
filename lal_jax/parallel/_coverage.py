"""Check by simulation that a guarantee holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import bounds, inputs, ranks, results
from lal_jax._core.inputs import ArrayLike, Key, PyTree
from lal_jax.parallel._stores import Folder
from lal_jax.parallel._trials import map_summaries, run_trials


@results.pytree
class CoverageCheck:
    """How often a claim held in simulation.

    It unpacks as `coverage, low, high, consistent`. All but `consistent` have the structure of the trial's
    result.

    Attributes:
        coverage: The share of runs in which it held.
        low: The lower end of an exact binomial interval. These hold for all checked levels together.
        high: The upper end.
        consistent: One verdict: every interval reaches its target, and no run gave NaN.
        target: The promised coverage.
        standard_error: The Monte Carlo error of `coverage`.
        n_nan: The number of runs that gave NaN.
    """

    coverage: Any
    low: Any
    high: Any
    consistent: jax.Array
    target: Any
    standard_error: Any
    n_nan: Any

    def __iter__(self) -> Iterator[Any]:
        return iter((self.coverage, self.low, self.high, self.consistent))


def check_coverage(
    key: Key,
    trial: Callable[..., PyTree],
    n_runs: int,
    *shared: PyTree,
    target: PyTree,
    significance: ArrayLike = 0.01,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Folder | None = None,
) -> CoverageCheck:
    """Test whether `trial(key, *shared)` is true at least a fraction `target` of the time.

    Args:
        key: Run i gets `jax.random.fold_in(key, i)`, whatever the blocks and devices.
        trial: A JAX function that returns booleans, or 1, 0 and NaN, in any pytree.
        n_runs: The number of runs.
        *shared: Arrays that every call gets, such as the data.
        target: The promised coverage, 1 - alpha: one number or array for all of the result, or a pytree like
            it.
        significance: The chance that a valid method fails the check, however many levels it has.
        batch_size: As in `sweep`.
        mesh: As in `sweep`.
        progress: As in `sweep`.
        checkpoint: As in `sweep`.

    Returns:
        A `CoverageCheck`.

    Examples:
        >>> def covered(key):
        ...     losses = jax.random.normal(key, (20,))
        ...     return losses[0] <= lal.limit(losses[1:], 0.1)
        >>> bool(lal.check_coverage(jax.random.key(0), covered, 10_000, target=0.9).consistent)
        True
    """
    significance = inputs.as_scalar(ranks.as_alpha(significance, "significance"), "significance")
    counts, _ = run_trials(
        "check_coverage", _Counts, key, trial, n_runs, shared, batch_size, mesh, progress, checkpoint
    )
    outputs, structure = jax.tree.flatten(counts, is_leaf=lambda node: isinstance(node, _Counts))
    like_result = len(outputs) > 1 or isinstance(target, dict)
    if like_result and isinstance(target, dict | tuple | list) and type(target) is type(counts):
        targets = jax.tree.leaves(map_summaries(_Counts, _as_target, counts, target))
    else:
        targets = [_as_target(output, target) for output in outputs]

    levels = sum(output.hits.size for output in outputs)
    level = inputs.as_floats(significance, "significance") / levels
    checks = [_check(*pair, level) for pair in zip(outputs, targets, strict=True)]
    fields = {
        name: jax.tree.unflatten(structure, [vars(check)[name] for check in checks])
        for name in vars(checks[0])
    }
    return CoverageCheck(**fields | {"consistent": jnp.stack([check.consistent for check in checks]).all()})


class _Counts(NamedTuple):
    hits: jax.Array
    misses: jax.Array
    n_nan: jax.Array
    n_other: jax.Array

    @classmethod
    def of(cls, values: jax.Array, counted: jax.Array) -> _Counts:
        values = values.astype(float)
        hit, miss, nan = values == 1, values == 0, jnp.isnan(values)
        return cls(
            *(
                jnp.sum(counted & kind, axis=0, dtype=jnp.int32)
                for kind in (hit, miss, nan, ~(hit | miss | nan))
            )
        )

    def merge(self, other: _Counts) -> _Counts:
        return jax.tree.map(jnp.add, self, other)


def _as_target(counts: _Counts, target: object) -> jax.Array:
    message = "trial must return booleans, or 1, 0 and NaN; use monte_carlo for others."
    if inputs.is_concrete(counts.n_other) and np.any(counts.n_other):
        raise ValueError(message)
    target = inputs.as_floats(target, "target")
    inputs.require(
        lambda t: (t >= 0) & (t <= 1), "target must lie in [0, 1]: it is the coverage, 1 - alpha.", target
    )
    inputs.check_broadcasts_to(target, counts.hits.shape, "target")
    return jnp.broadcast_to(jnp.asarray(target, float), counts.hits.shape)


@jax.jit
def _check(counts: _Counts, target: jax.Array, significance: jax.Array) -> CoverageCheck:
    hits, misses = (
        jnp.where(counts.n_other > 0, jnp.nan, x.astype(float)) for x in (counts.hits, counts.misses)
    )
    runs = hits + misses
    low, high = bounds.exact_interval(hits, misses, significance.astype(float))
    consistent = jnp.all((high >= target) & (target >= 0) & (counts.n_nan == 0))
    error = jnp.sqrt(hits / runs * (misses / runs) / runs)
    return CoverageCheck(hits / runs, low, high, consistent, target, error, counts.n_nan)
