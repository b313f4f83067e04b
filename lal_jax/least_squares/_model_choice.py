"""Choose a model order or a penalty by its limit: remark e of Carè, Garatti and Campi."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp

from lal_jax._core import ranks
from lal_jax._core.inputs import ArrayLike
from lal_jax._core.ranks import Selection
from lal_jax.least_squares._fit import Fit
from lal_jax.least_squares._ridge import RidgePath


def select(
    candidates: RidgePath | Fit | Sequence[Fit], alpha: ArrayLike, *, corrected: bool = True
) -> Selection:
    """Pick the fit with the least limit.

    If `corrected`, each of the H limits is taken at $alpha / H$, so that all hold together. That needs many
    rows, so to choose a ridge penalty, use `tune`, which needs no correction.

    Args:
        candidates: A `RidgePath`, a list of fits to the same rows, or a batch of fits from `vmap`.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        corrected: Whether to put each of the H limits at alpha / H, so that the picked one keeps its
            guarantee. Without, the pick can favour a limit that is low by chance.

    Returns:
        A `Selection`.

    Examples:
        >>> x = jnp.linspace(-1, 1, 99)
        >>> fits = [lal.least_squares.fit(jnp.vander(x, d), x + jnp.sin(99 * x) / 9) for d in (1, 2, 9)]
        >>> int(lal.least_squares.select(fits, 0.3).index)
        1

    References:
        For the limits: Carè, Garatti and Campi (2017), A Coverage Theory for Least Squares.
        doi:10.1111/rssb.12219
    """
    fits = candidates if isinstance(candidates, Sequence) else [candidates]
    if any(getattr(fit, "by_column", False) for fit in fits):
        raise ValueError("candidates were fitted to several columns of y. Fit and select for one at a time.")
    if isinstance(candidates, RidgePath):
        sample = candidates._sample()
    elif isinstance(candidates, Fit):
        sample = candidates._sample(tight=True)
    else:
        sample = _stacked(candidates)
    if sample.losses.ndim != 2:
        raise ValueError(
            f"candidates must hold one row of costs for each candidate, got shape {sample.losses.shape}."
        )
    correction = ranks.Correction("bonferroni", len(sample.losses) if corrected else 1)
    return ranks.select_of(sample, ranks.as_levels(alpha), correction, held_out=False)


def _stacked(fits: Sequence[Fit]) -> ranks.Sample:
    if not isinstance(fits, Sequence) or not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError(
            "candidates must be a RidgePath or a list of fits. For held-out losses, use lal.select."
        )
    if len(shapes := {fit.costs.shape for fit in fits}) > 1:
        raise ValueError(f"candidates must be fitted to the same rows, but their costs are {sorted(shapes)}.")
    costs = jnp.stack([fit.tight_costs for fit in fits])
    if all(fit.where is None for fit in fits):
        return ranks.Sample(costs)
    masks = [jnp.ones(fit.costs.shape, bool) if fit.where is None else fit.where for fit in fits]
    return ranks.Sample(costs, jnp.stack(masks))
