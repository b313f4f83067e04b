"""Split conformal intervals."""

from __future__ import annotations

from typing import Any

import jax

from lal_jax._core import inputs, programs, ranks, results
from lal_jax._core.inputs import ArrayLike, LabelsLike
from lal_jax._core.ranks import Interval
from lal_jax.conformal import _groups


@results.pytree
class IntervalRule:
    """Widens predictions into intervals.

    Scores are rounded up, so a rounded end still covers every y that this precision holds.

    Attributes:
        threshold: The margin, for each output and level, with a row for each group. With weights, a dict of
            the weighted scores.
        room: The share by which the ends move outward, if the held-out y had more digits than this precision.
        group_names: Text groups, in the order of the rows.
    """

    threshold: Any
    room: jax.Array
    grouped: bool = results.static_field()
    scaled: bool = results.static_field()
    quantiles: bool = results.static_field()
    outputs: tuple[int, ...] = results.static_field(default=())
    group_names: tuple[Any, ...] | None = results.static_field(default=None)

    @programs.keeps_sharding()
    def predict(
        self,
        prediction: ArrayLike,
        high: ArrayLike | None = None,
        *,
        scale: ArrayLike | None = None,
        groups: LabelsLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Interval:
        """The intervals for new predictions.

        Args:
            prediction: The predictions; or for a quantile rule, the lower quantiles.
            high: For a quantile rule, the upper quantiles.
            scale: Each prediction's scale, if the rule was fitted with them.
            groups: Each prediction's group, likewise.
            weights: Each prediction's likelihood ratio, likewise.

        Returns:
            An `Interval` in the predictions' shape, with more axes if the levels are arrays. If low > high,
            it is empty.
        """
        inputs.check_unbatched(self.room.ndim == 0, "rules")
        _groups.check_given_again(high, self.quantiles, "high")
        _groups.check_given_again(scale, self.scaled, "scale")
        inputs.check_aligned(
            {"prediction": prediction, "high": high, "scale": scale, "groups": groups, "weights": weights}
        )
        for name, table in {"prediction": prediction, "high": high, "scale": scale}.items():
            has_own = f"_columns_of_{name}" in vars(self)  # otherwise only the order of y's can tell
            inputs.check_fitted_columns(self, table, name, f"_of_{name}" if has_own else "", alike=has_own)
        low, high = ranks.as_range(prediction, high)
        examples = low.shape[: low.ndim - len(self.outputs)]
        if examples + self.outputs != low.shape:
            raise ValueError(
                f"prediction must end in the fitted outputs' shape, {self.outputs}; got {low.shape}."
            )
        scale = ranks.as_scale(scale, low.shape, self.outputs)
        groups = _groups.as_new_groups(groups, self, examples)
        own = _groups.weighted_thresholds(self.threshold, weights, examples)
        threshold, ndim = (self.threshold, len(examples)) if own is None else (own, 0)
        return _widen(threshold, self.room, low, high, scale, groups, ndim)

    def _shown(self) -> dict[str, Any]:
        options = {name: True for name in ("grouped", "scaled", "quantiles") if getattr(self, name)}
        return {"threshold": _groups.shown(self.threshold), "group_names": self.group_names, **options}


@programs.keeps_sharding(reduces=None)
def fit_intervals(
    y: ArrayLike,
    prediction: ArrayLike,
    alpha: ArrayLike,
    *,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    scale: ArrayLike | None = None,
    groups: LabelsLike | None = None,
    n_groups: int | None = None,
    weights: ArrayLike | None = None,
    joint: bool = False,
) -> IntervalRule:
    """Calibrate intervals of which at least a fraction beta of the next m cover, with probability 1 - alpha.

    The examples must be held out from training and exchangeable with the new ones.

    With $Q$ the `limit` of the held-out $|y - prediction| / scale$, an interval is

        [prediction - Q scale, prediction + Q scale]

    Args:
        y: The held-out truths: `(n,)`, or `(n, outputs...)` for several outputs or horizons.
        prediction: The model's predictions, in the shape of y.
        alpha: The chance that the guarantee fails. With m = 1, that a new example is not covered.
        beta: The fraction of the next m examples that must be covered.
        m: The number of future examples, or `math.inf` for all of them.
        scale: The model's own guess at the size of each error. The intervals' widths then follow it.
        groups: Text, or whole numbers from 0. The guarantee then holds in each group; one with too little
            data gets everything.
        n_groups: The number of groups, needed only if `groups` is an argument of a `jit`.
        weights: The likelihood ratios of a covariate shift, as in `lal.weighted_limit`.
        joint: Whether an example counts as covered only if all its outputs are. Otherwise each has its own
            guarantee.

    Returns:
        An `IntervalRule`.

    Examples:
        >>> rule = lal.conformal.fit_intervals(jnp.arange(1, 20), jnp.zeros(19), 0.1)
        >>> [float(end) for end in rule.predict(100.0)]
        [82.0, 118.0]

    References:
        - Lei et al. (2018), Distribution-Free Predictive Inference for Regression. arXiv:1604.04173
        - For beta and m: Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model
          Evaluation. arXiv:2206.10982
    """
    return _fit(y, prediction, None, ranks.as_levels(alpha, beta, m), scale, groups, n_groups, weights, joint)


@programs.keeps_sharding(reduces=None)
def fit_quantile_intervals(
    y: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    alpha: ArrayLike,
    *,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    groups: LabelsLike | None = None,
    n_groups: int | None = None,
    weights: ArrayLike | None = None,
    joint: bool = False,
) -> IntervalRule:
    """As `fit_intervals`, for a model that predicts two quantiles.

    With $Q$ the `limit` of the held-out $max(low - y, y - high)$, an interval is $[low - Q, high + Q]$.

    Args:
        y: The held-out truths: `(n,)`, or `(n, outputs...)` for several outputs or horizons.
        low: The predicted lower quantiles, in the shape of y.
        high: The predicted upper quantiles.
        alpha: The chance that the guarantee fails. With m = 1, that a new example is not covered.
        beta: The fraction of the next m examples that must be covered.
        m: The number of future examples, or `math.inf` for all of them.
        groups: Text, or whole numbers from 0. The guarantee then holds in each group; one with too little
            data gets everything.
        n_groups: The number of groups, needed only if `groups` is an argument of a `jit`.
        weights: The likelihood ratios of a covariate shift, as in `lal.weighted_limit`.
        joint: Whether an example counts as covered only if all its outputs are. Otherwise each has its own
            guarantee.

    Returns:
        An `IntervalRule`, whose `predict` takes both quantiles.

    References:
        Romano, Patterson and Candès (2019), Conformalized Quantile Regression. arXiv:1905.03222
    """
    if high is None:
        raise TypeError("high must be an array of numbers, got None. For one prediction, use fit_intervals.")
    return _fit(y, low, high, ranks.as_levels(alpha, beta, m), None, groups, n_groups, weights, joint)


def _fit(
    y: ArrayLike,
    low: ArrayLike,
    high: ArrayLike | None,
    levels: ranks.Levels,
    scale: ArrayLike | None,
    groups: LabelsLike | None,
    n_groups: int | None,
    weights: ArrayLike | None,
    joint: bool,
) -> IntervalRule:
    inputs.check_aligned(
        {"y": y, "prediction": low, "high": high, "scale": scale, "groups": groups, "weights": weights}
    )
    scores, room = ranks.residuals(y, low, high, scale)
    outputs = scores.shape[1:]
    if joint and not outputs:
        inputs.warn("joint has no effect with one output. Pass y as (n, outputs).")
    if joint and outputs:
        scores = scores.max(axis=range(1, scores.ndim), keepdims=True)
    threshold, names = _groups.thresholds(scores, levels, groups, n_groups, weights)
    rule = IntervalRule(
        threshold, room, groups is not None, scale is not None, high is not None, outputs, names
    )
    for name, table in {"prediction": low, "high": high, "scale": scale}.items():
        inputs.remember_columns(rule, table, f"_of_{name}")
    return inputs.remember_columns(rule, y)


@jax.jit(static_argnames="example_ndim")
def _widen(
    threshold: jax.Array,
    room: jax.Array,
    low: jax.Array,
    high: jax.Array,
    scale: jax.Array | None,
    groups: jax.Array | None,
    example_ndim: int,
) -> Interval:
    return ranks.widened(_groups.look_up(threshold, groups, example_ndim), room, low, high, scale)
