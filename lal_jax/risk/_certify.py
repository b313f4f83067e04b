"""Learn then Test (Angelopoulos, Bates, Candès, Jordan and Lei)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from lal_jax._core import bounds, inputs, numerics, programs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key, LabelsLike
from lal_jax.risk._hypotheses import Constraint, Procedure, certified_candidates

PerConstraint: TypeAlias = ArrayLike | Mapping[Any, ArrayLike | None]

_NO_GRADIENT = (
    "certify's p_values have no gradient, since its tests round and count the losses. "
    "Differentiate lal.mean_limit, or hold them constant with jax.lax.stop_gradient."
)


@results.printable
class Certificate(NamedTuple):
    """Which candidates are shown to meet the target.

    Attributes:
        certified: A boolean for each candidate, with one more axis for each of alpha's.
        p_values: Each candidate's p-value for "it breaks a constraint". They have no gradient.
    """

    certified: jax.Array
    p_values: jax.Array

    def _shown(self) -> dict[str, Any]:
        listed = results.is_readable(self.certified) and self.certified.ndim == 1 and self.certified.any()
        indices = np.flatnonzero(self.certified).tolist() if listed else None
        return {"certified": self.certified, "their indices": indices, "p_values": self.p_values}


def certify(
    losses: PerConstraint,
    target: PerConstraint,
    alpha: ArrayLike,
    *,
    upper: PerConstraint = 1.0,
    lower: PerConstraint = 0.0,
    beta: PerConstraint | None = None,
    procedure: Procedure = "holm",
    method: bounds.MeanMethod = "gaffke",
    key: Key | None = None,
    where: PerConstraint | None = None,
    clusters: LabelsLike | None = None,
    max_size: ArrayLike | None = None,
) -> Certificate:
    """The candidates whose true mean loss is at most `target`.

    With probability 1 - alpha all of them are right, so any rule may then choose among them. A candidate
    whose losses hold NaN is never certified. Under "split", a NaN in the half that tests counts as the worst
    loss there, and has no say in the order.

    Each candidate h, with true mean loss $R_h$, gets a p-value for $R_h > target$ from `mean_limit`'s test.
    The procedure combines them so that

        P(R_h <= target for all certified h) >= 1 - alpha

    Args:
        losses: `(candidates..., n)`, held out and iid. A dict or tuple of them gives several constraints;
            `target`, `upper`, `lower`, `beta` and `where` may then be dicts or tuples too.
        target: The largest acceptable mean loss.
        alpha: The chance that any candidate is certified wrongly.
        upper: The largest loss that is possible.
        lower: The least loss that is possible.
        beta: Makes the constraint "a fraction beta of losses is at most `target`". They then need no bounds.
        procedure: "holm"; "bonferroni"; "fixed_sequence", which tests the rows in order until one fails, so
            put the safest first; or "split", which learns that order on a random half.
        method: As in `mean_limit`.
        key: For "split" and "betting".
        where: Marks the examples to use.
        clusters: As in `cluster_limit`.
        max_size: As in `cluster_limit`.

    Returns:
        A `Certificate`.

    Examples:
        >>> errors = jnp.arange(100)[None] < jnp.array([[30], [14], [3]])
        >>> lal.risk.certify(errors, 0.15, 0.1).certified.tolist()
        [False, False, True]

    References:
        Angelopoulos et al. (2021), Learn then Test. arXiv:2110.01052
    """
    inputs.check_option(procedure, Procedure, "procedure")
    bounds.check_mean_method(method, key, max_size)
    if procedure == "split" and key is None:
        raise TypeError('procedure="split" needs key=, such as jax.random.key(0), to draw the halves.')
    if key is not None and procedure != "split" and method != "betting":
        inputs.warn('key has no effect here. Only procedure="split" and method="betting" draw anything.')
    settings = {"target": target, "upper": upper, "lower": lower, "beta": beta, "where": where}
    named = {f"losses[{name!r}]": x for name, x in losses.items()} if isinstance(losses, Mapping) else {}
    inputs.check_aligned(named)
    constraints = [
        _as_constraint(values, name, clusters, max_size, **own)
        for name, values, own in _by_constraint(losses, settings)
    ]
    shapes = {constraint.bounded.sample.losses.shape[:-1] for constraint in constraints}
    if len(shapes) != 1 or () in shapes or 0 in min(shapes):
        raise ValueError(
            f"losses must be (candidates, n), with the same candidates in every constraint; got "
            f"{sorted(shapes)} of them."
        )
    if (
        procedure == "split"
        and clusters is None
        and len({c.bounded.sample.losses.shape for c in constraints}) > 1
    ):
        raise ValueError(
            'With procedure="split", constraints must have the same examples. Mark some by where.'
        )
    alpha = ranks.as_alpha(alpha)
    level = ranks.alpha_ratio(alpha).value
    key = None if key is None else inputs.as_key(key)
    certified, p_values = certified_candidates(constraints, level, key, procedure, method)
    arguments = constraints, alpha if method == "betting" else None  # alpha sizes the bets
    result = Certificate(certified, numerics.without_derivative(p_values, arguments, _NO_GRADIENT))
    _warn_if_none(result, level, procedure)
    return result


@inputs.when_concrete
def _warn_if_none(result: Certificate, level: AnyArray, procedure: Procedure) -> None:
    if result.certified.size and not np.any(result.certified):
        least = np.fmin.reduce(np.ravel(result.p_values))
        cure = "It needs more examples, a safer candidate, or a looser target."
        if procedure == "fixed_sequence" and least <= np.max(level):
            cure = "The first row failed or holds NaN, so no other was tested. Put the safest first."
        count = result.p_values.size
        inputs.warn(f"No candidate is certified: the least p-value of {count:,} rows is {least:.3g}. {cure}")


def _by_constraint(losses: Any, settings: dict[str, Any]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    if not isinstance(losses, Mapping) and not (
        isinstance(losses, tuple) and losses and np.ndim(losses[0]) > 1
    ):
        yield "losses", losses, settings
        return
    named = losses if isinstance(losses, Mapping) else dict(enumerate(losses))
    given = {option: dict(enumerate(x)) if isinstance(x, tuple) else x for option, x in settings.items()}
    for option, values in given.items():
        if isinstance(values, Mapping) and (
            set(values) - set(named) or (option == "target" and set(values) != set(named))
        ):
            raise ValueError(f"{option} must name the constraints {list(named)}, but names {list(values)}.")
    defaults = {"upper": 1.0, "lower": 0.0}
    for name, values in named.items():
        own = {
            option: x.get(name, defaults.get(option)) if isinstance(x, Mapping) else x
            for option, x in given.items()
        }
        yield f"losses[{name!r}]", values, own


def _as_constraint(
    losses: ArrayLike,
    name: str,
    clusters: LabelsLike | None,
    max_size: ArrayLike | None,
    *,
    target: ArrayLike,
    upper: ArrayLike,
    lower: ArrayLike,
    beta: ArrayLike | None,
    where: ArrayLike | None,
) -> Constraint:
    options = {"where": where, "name": name, "allow_nan": True}
    exact = inputs.as_scalar(inputs.as_array(target, "target"), "target")
    inputs.require_finite(exact, "target")
    if beta is None:
        bounded = bounds.as_bounded(losses, lower, upper, clusters, max_size, candidates=True, **options)
        target = inputs.as_floats(exact, "target", rounding="down")
        message = (
            "target must lie strictly between lower and upper. For a quantile of unbounded losses, pass beta."
        )
        inputs.require(
            lambda t, low, high: (low < t) & (t < high), message, target, bounded.lower, bounded.sample.upper
        )
        return Constraint(bounded, target)
    inputs.check_aligned({name: losses, "where": where, "clusters": clusters}, {})
    values, present = inputs.as_present(losses, name)
    if not isinstance(clusters, str):
        ranks.warn_if_examples_in_rows(losses, values.shape, name)
    if not (isinstance(values, np.ndarray) and inputs.is_concrete(exact) and values.dtype.itemsize == 8):
        values, exact = inputs.common_dtype(
            inputs.as_floats(values, name, rounding="up"), inputs.as_floats(exact, "target", rounding="down")
        )
    xp = programs.array_module(values, exact)
    above = xp.where(
        xp.isnan(values) | xp.isnan(exact), np.float32("nan"), (values > exact).astype(np.float32)
    )
    options["where"] = inputs.both_masks(inputs.as_mask(where, values.shape), present)
    share = inputs.as_scalar(ranks.as_alpha(beta, "beta"), "beta")
    share = 1 - share.astype(float)
    return Constraint(
        bounds.as_bounded(above, 0.0, 1.0, clusters, max_size, **options),
        inputs.as_floats(share, "beta", rounding="down"),
    )
