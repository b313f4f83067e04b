"""Check by simulation that a guarantee holds."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import bounds, inputs, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike, Key, PyTree
from lal_jax._runs import engine
from lal_jax._runs.storage import Folder
from lal_jax.parallel._sequential import SequentialTest, check_booleans, counts_at_the_stop
from lal_jax.parallel._trials import Runs, as_runs
from lal_jax.parallel._verdict import CoverageCheck, ToleranceCheck


def check_coverage(
    key: Key,
    trial: Callable[..., PyTree],
    n_runs: int,
    *shared: PyTree,
    target: PyTree,
    tolerance: ArrayLike | None = None,
    sequential: bool = False,
    significance: ArrayLike = 0.01,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Folder | None = None,
) -> CoverageCheck:
    """Test whether `trial(key, *shared)` is true at least a fraction `target` of the time.

    Pass a `tolerance`. The check then passes only if it shows that the coverage is at least
    target - tolerance. Without one it passes unless it shows that the coverage is too low, which few runs
    seldom can.

    After k misses in n runs, let $X(c)$ be the misses of a method with coverage c, which is
    $Binomial(n, 1 - c)$. A fixed check of one level says "too low" if

        P(X(target) >= k) <= significance / 2

    and otherwise "holds" if

        P(X(target - tolerance) <= k) <= significance / 2

    Args:
        key: Run i gets `jax.random.fold_in(key, i)`, whatever the blocks and devices.
        trial: A JAX function that returns booleans, or 1, 0 and NaN, in any pytree.
        n_runs: The number of runs, or the most if `sequential`.
        *shared: Arrays that every call gets, such as the data.
        target: The promised coverage, 1 - alpha: one number or array for all of the result, or a pytree like
            it.
        tolerance: The shortfall that must not pass, such as 0.01.
        sequential: Whether to look after every 100 runs, and stop at the first verdict. It needs a
            tolerance, and cannot run under `jit`.
        significance: The most chance of "too low" for a valid method, however many levels it has, and of
            "holds" for one that falls short by the tolerance.
        batch_size: As in `sweep`.
        mesh: As in `sweep`.
        progress: As in `sweep`.
        checkpoint: As in `sweep`. A rerun may ask for more runs.

    Returns:
        A `CoverageCheck`.

    Examples:
        >>> def covered(key):
        ...     losses = jax.random.normal(key, (20,))
        ...     return losses[0] <= lal.limit(losses[1:], 0.1)
        >>> lal.check_coverage(jax.random.key(0), covered, 10_000, target=0.9, tolerance=0.02).verdict
        'holds'

    References:
        - Clopper and Pearson (1934), The Use of Confidence or Fiducial Limits Illustrated in the Case of the
          Binomial. doi:10.1093/biomet/26.4.404
        - For the sequential interval: Robbins (1970), Statistical Methods Related to the Law of the Iterated
          Logarithm. doi:10.1214/aoms/1177696786
        - The sequential test is ours, in docs/methods.md.
    """
    significance = inputs.as_scalar(ranks.as_alpha(significance, "significance"), "significance")
    runs = as_runs(key, trial, n_runs, shared, engine.as_options(batch_size, mesh, progress, checkpoint))
    if tolerance is not None:
        tolerance = inputs.as_scalar(inputs.as_floats(tolerance, "tolerance"), "tolerance")
    if sequential:
        return _sequential_check(runs, target, tolerance, significance)
    counts, _ = runs.summarised("check_coverage", _Counts)
    outputs, structure = jax.tree.flatten(counts, is_leaf=lambda node: isinstance(node, _Counts))
    for output in outputs:
        check_booleans(output.n_other)
    targets = _as_targets(target, jax.tree.unflatten(structure, [x.hits for x in outputs]), tolerance)
    level = inputs.as_floats(significance, "significance") / sum(output.hits.size for output in outputs)
    fields, consistent = _intervals(outputs, targets, level)
    _warn_if_alpha_is_the_target(fields["target"], fields["coverage"])
    named = {name: jax.tree.unflatten(structure, leaves) for name, leaves in fields.items()}
    if tolerance is not None:
        found = _findings(fields, consistent, tolerance, level)
        return ToleranceCheck(
            **named,
            **found,
            consistent=consistent,
            n_runs=jnp.int32(n_runs),
            tolerance=jnp.asarray(tolerance),
        )
    _warn_if_it_cannot_fail(targets, level, int(n_runs))
    check = CoverageCheck(**named, consistent=consistent)
    vars(check)["n_runs"] = int(n_runs)
    return check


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


def _as_targets(target: Any, result: PyTree, tolerance: AnyArray | None) -> list[AnyArray]:
    """One for each array of the trial's result, in its shape."""

    def as_target(output: AnyArray, target: object) -> AnyArray:
        target = inputs.as_floats(target, "target")
        inputs.require(
            lambda t: (t >= 0) & (t <= 1), "target must lie in [0, 1]: it is the coverage, 1 - alpha.", target
        )
        if tolerance is not None:
            message = "tolerance must lie above 0 and below the target: it is a shortfall, such as 0.01."
            inputs.require(lambda gap, t: (gap > 0) & (gap < t), message, tolerance, target)
        inputs.check_broadcasts_to(target, output.shape, "target")
        return programs.array_module(target).broadcast_to(target.astype(inputs.default_float()), output.shape)

    outputs = jax.tree.leaves(result)
    like_result = len(outputs) > 1 or isinstance(target, dict)
    if like_result and isinstance(target, dict | tuple | list) and type(target) is type(result):
        return jax.tree.leaves(jax.tree.map(as_target, result, target))
    return [as_target(output, target) for output in outputs]


@jax.jit
def _intervals(
    outputs: list[_Counts], targets: list[jax.Array], level: jax.Array
) -> tuple[dict[str, list[jax.Array]], jax.Array]:
    """The check's fields that have an array for each output, and whether it is consistent."""
    counts, target = jax.tree.map(lambda *x: _flat(x), *outputs), _flat(targets)
    hits, misses = (jnp.where(counts.n_other > 0, jnp.nan, x.astype(float)) for x in counts[:2])
    low, high = bounds.exact_interval(hits, misses, level.astype(float))
    consistent = jnp.all((high >= target) & (target >= 0) & (counts.n_nan == 0))
    return _fields(hits, misses, counts.n_nan, low, high, targets), consistent


def _fields(
    hits: AnyArray, misses: AnyArray, n_nan: AnyArray, low: AnyArray, high: AnyArray, targets: list[Any]
) -> dict[str, list[Any]]:
    runs, ends = hits + misses, np.cumsum([target.size for target in targets])
    error = (hits / runs * (misses / runs) / runs) ** 0.5
    flat = {"coverage": hits / runs, "low": low, "high": high, "standard_error": error, "n_nan": n_nan}
    return {"target": targets} | {
        name: [x[end - like.size : end].reshape(like.shape) for end, like in zip(ends, targets, strict=True)]
        for name, x in flat.items()
    }


def _flat(arrays: Sequence[AnyArray]) -> Any:
    return programs.array_module(arrays).concatenate([x.ravel() for x in arrays])


@jax.jit
def _findings(
    fields: dict[str, list[jax.Array]], consistent: jax.Array, tolerance: jax.Array, level: jax.Array
) -> dict[str, jax.Array]:
    low, high, target = (_flat(fields[name]) for name in ("low", "high", "target"))
    tolerance = tolerance.astype(target.dtype)
    tolerated = jnp.where((tolerance > 0) & (tolerance < target), target - tolerance, jnp.nan)
    # From here on an interval is too short to reach from the one to the other.
    spreads = jnp.sqrt(target * (1 - target)) + jnp.sqrt(tolerated * (1 - tolerated))
    needed = (
        jnp.square(jax.scipy.special.ndtri(level.astype(target.dtype) / 2) * spreads / tolerance)
        + 2 / tolerance
    )
    return {
        "holds": consistent & jnp.all(low >= tolerated),
        "too_low": jnp.any(high < target),
        "runs_needed": jnp.ceil(needed.max()),
    }


@inputs.when_concrete
def _warn_if_it_cannot_fail(targets: list[AnyArray], level: AnyArray, n_runs: int) -> None:
    if 1 - (float(level) / 2) ** (1 / n_runs) >= max(np.max(target, initial=0) for target in targets):
        inputs.warn(
            f"This check could not have failed, even with a miss in each of its {n_runs:,} runs. Pass more "
            "runs and a tolerance, and see that target is the coverage, 1 - alpha."
        )


@inputs.when_concrete
def _warn_if_alpha_is_the_target(targets: list[AnyArray], coverages: list[AnyArray]) -> None:
    target, coverage = (_flat(jax.device_get(x)) for x in (targets, coverages))
    if np.all((target <= 0.25) & (coverage > target + 0.25)):
        inputs.warn(
            f"The coverage is far above a target of only {target.max():.3g}, so this check could hardly have "
            "failed. target is the promised coverage, 1 - alpha."
        )


def _sequential_check(
    runs: Runs, target: PyTree, tolerance: AnyArray | None, significance: AnyArray
) -> ToleranceCheck:
    if tolerance is None:
        raise TypeError("sequential=True needs a tolerance, such as 0.01, to know when the coverage holds.")
    under_jit = "A sequential check stops on the host, so it cannot run under jit or vmap."
    if programs.is_transformed((target, tolerance, significance)):
        raise TypeError(under_jit)

    def test_for(result: PyTree) -> SequentialTest:
        flat = _flat([np.asarray(x) for x in _as_targets(target, result, tolerance)])
        return SequentialTest(flat.astype(float), float(tolerance), float(significance))

    def expected_runs(result: PyTree) -> int:
        return int(min(test_for(result).most_runs(), inputs.MOST["n_runs"])) + 1

    goal = engine.Goal("sequential check", expected_runs=expected_runs)
    with contextlib.closing(runs.pieces(goal)) as pieces:
        first = next(pieces).rows
        inputs.require_concrete(under_jit, first)
        result = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), first)
        test = test_for(result)
        hits, misses, n_nan = counts = counts_at_the_stop(
            test, itertools.chain([first], (x.rows for x in pieces))
        )
    holds, too_low = test.findings(hits, misses)
    with np.errstate(invalid="ignore"):
        fields = _fields(
            hits, misses, n_nan, *test.interval(hits, misses), _as_targets(target, result, tolerance)
        )
    _warn_if_alpha_is_the_target(fields["target"], fields["coverage"])
    named = {name: jax.tree.unflatten(jax.tree.structure(result), leaves) for name, leaves in fields.items()}
    named |= {"holds": holds & ~n_nan.any(), "too_low": too_low, "consistent": ~(too_low | n_nan.any())}
    named |= {"n_runs": counts[:, 0].sum(), "tolerance": tolerance, "runs_needed": np.ceil(test.most_runs())}
    return ToleranceCheck(**jax.device_put(named))
