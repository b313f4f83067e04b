"""Check by simulation that a guarantee holds."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, ArrayLike, Key, PyTree
from lal_jax._runs import engine
from lal_jax._runs.storage import Folder
from lal_jax.parallel._claim import Claim, as_claim
from lal_jax.parallel._fixed import Outcome, fixed_test
from lal_jax.parallel._sequential import SequentialTest, check_booleans, counts_at_the_stop
from lal_jax.parallel._trials import Runs, as_runs
from lal_jax.parallel._verdict import CoverageCheck, ToleranceCheck, TwoSidedCheck


def check_coverage(
    key: Key,
    trial: Callable[..., PyTree],
    n_runs: int,
    *shared: PyTree,
    target: PyTree,
    tolerance: ArrayLike | None = None,
    two_sided: bool = False,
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
    $Binomial(n, 1 - c)$. A fixed check of one cell says "too low" if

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
        two_sided: Whether "holds" must also show that the coverage is at most target + tolerance. If that is
            not shown, and the coverage is above the target, the verdict is "too high". It needs a tolerance.
        sequential: Whether to look after every 100 runs, and stop at the first verdict. It needs a
            tolerance, and cannot run under `jit`.
        significance: The most chance of "too low" or "too high" for an exact method, however many cells its
            result has, and of "holds" for one that is off by the tolerance.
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
    claim = as_claim(tolerance, significance, two_sided)
    runs = as_runs(key, trial, n_runs, shared, engine.as_options(batch_size, mesh, progress, checkpoint))
    return (_sequential_check if sequential else _fixed_check)(runs, target, claim)


def _fixed_check(runs: Runs, target: PyTree, claim: Claim) -> CoverageCheck:
    counts, _ = runs.summarised("check_coverage", _Counts)
    outputs, structure = jax.tree.flatten(counts, is_leaf=lambda node: isinstance(node, _Counts))
    for output in outputs:
        check_booleans(output.n_other)
    targets = _as_targets(target, jax.tree.unflatten(structure, [x.hits for x in outputs]), claim)
    fields, outcome, consistent = _tested(outputs, targets, *claim)
    _warn_if_alpha_is_the_target(claim, fields)
    named = {name: jax.tree.unflatten(structure, leaves) for name, leaves in fields.items()}
    if claim.tolerance is not None:
        return _with_tolerance(named, outcome, consistent, jnp.int32(runs.n_runs), claim)
    _warn_if_it_cannot_fail(targets, claim.significance, runs.n_runs)
    check = CoverageCheck(**named, consistent=consistent)
    vars(check)["n_runs"] = runs.n_runs
    return check


def _with_tolerance(
    named: dict[str, PyTree], outcome: Outcome, consistent: AnyArray, n_runs: AnyArray, claim: Claim
) -> ToleranceCheck:
    fields: dict[str, Any] = named | outcome.findings._asdict()
    fields |= {"consistent": consistent, "n_runs": n_runs, "runs_needed": outcome.runs_needed}
    fields["tolerance"] = jnp.asarray(claim.tolerance)
    if claim.two_sided:
        return TwoSidedCheck(**fields)
    del fields["too_high"]
    return ToleranceCheck(**fields)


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


def _as_targets(target: Any, result: PyTree, claim: Claim) -> list[AnyArray]:
    """One for each array of the trial's result, in its shape."""
    outputs = jax.tree.leaves(result)
    like_result = len(outputs) > 1 or isinstance(target, dict)
    if like_result and isinstance(target, dict | tuple | list) and type(target) is type(result):
        return jax.tree.leaves(jax.tree.map(lambda x, own: claim.as_target(own, x.shape), result, target))
    return [claim.as_target(target, output.shape) for output in outputs]


@functools.partial(jax.jit, static_argnames="two_sided")
def _tested(
    outputs: list[_Counts],
    targets: list[jax.Array],
    tolerance: jax.Array | None,
    significance: jax.Array,
    two_sided: bool,
) -> tuple[dict[str, list[jax.Array]], Outcome, jax.Array]:
    """The check's fields that have an array for each output, the test's outcome, and `consistent`."""
    counts, target = jax.tree.map(lambda *x: _flat(x), *outputs), _flat(targets)
    hits, misses = (jnp.where(counts.n_other > 0, jnp.nan, x.astype(float)) for x in counts[:2])
    outcome = fixed_test(hits, misses, target, Claim(tolerance, significance, two_sided))
    consistent = jnp.all((outcome.high >= target) & (target >= 0) & (counts.n_nan == 0))
    consistent &= ~outcome.findings.too_high
    findings = outcome.findings._replace(holds=outcome.findings.holds & consistent)
    fields = _fields(hits, misses, counts.n_nan, outcome.low, outcome.high, targets)
    return fields, outcome._replace(findings=findings), consistent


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


@inputs.when_concrete
def _warn_if_it_cannot_fail(targets: list[AnyArray], significance: AnyArray, n_runs: int) -> None:
    level = float(significance) / max(sum(target.size for target in targets), 1)
    if 1 - (level / 2) ** (1 / n_runs) >= max(np.max(target, initial=0) for target in targets):
        inputs.warn(
            f"This check could not have failed, even with a miss in each of its {n_runs:,} runs. Pass more "
            "runs and a tolerance, and see that target is the coverage, 1 - alpha."
        )


def _warn_if_alpha_is_the_target(claim: Claim, fields: dict[str, list[Any]]) -> None:
    if inputs.is_concrete(fields):
        target, coverage = (_flat(jax.device_get(fields[name])) for name in ("target", "coverage"))
        claim.warn_if_alpha_is_the_target(target, coverage)


def _sequential_check(runs: Runs, target: PyTree, claim: Claim) -> ToleranceCheck:
    tolerance, significance, two_sided = claim
    if tolerance is None:
        raise TypeError("sequential=True needs a tolerance, such as 0.01, to know when the coverage holds.")
    under_jit = "A sequential check stops on the host, so it cannot run under jit or vmap."
    if programs.is_transformed((target, tolerance, significance)):
        raise TypeError(under_jit)

    def test_for(result: PyTree) -> SequentialTest:
        flat = _flat([np.asarray(x) for x in _as_targets(target, result, claim)])
        return SequentialTest(flat.astype(float), float(tolerance), float(significance), two_sided)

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
    low, high = test.interval(hits, misses)
    with np.errstate(invalid="ignore"):
        fields = _fields(hits, misses, n_nan, low, high, _as_targets(target, result, claim))
    _warn_if_alpha_is_the_target(claim, fields)
    named = {name: jax.tree.unflatten(jax.tree.structure(result), leaves) for name, leaves in fields.items()}
    found = test.findings(hits, misses)
    consistent = ~(found.too_low | found.too_high | n_nan.any())
    outcome = Outcome(low, high, found._replace(holds=found.holds & consistent), np.ceil(test.most_runs()))
    return jax.device_put(_with_tolerance(named, outcome, consistent, counts[:, 0].sum(), claim))
