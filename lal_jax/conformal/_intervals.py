"""Split conformal intervals."""

from __future__ import annotations

import functools
from typing import Any

import jax

from lal_jax._core import guarantees, inputs, programs
from lal_jax._core.guarantees import Interval
from lal_jax._core.inputs import ArrayLike
from lal_jax.conformal import _groups


@programs.public("lal_jax.conformal")
@programs.pytree
class IntervalRule:
    """Widens predictions by `threshold`: the shape of the outputs and levels, and a row for each group.

    Text groups have their rows in the order of `group_names`. With weights, `threshold` is a dict of the
    weighted scores.

    Scores are rounded up, so a rounded end still covers every y that this precision holds. If the calibration
    y had more digits than that, `room` is above 0, and the ends move outward by that share.
    """

    threshold: Any
    room: jax.Array
    grouped: bool = programs.static_field()
    scaled: bool = programs.static_field()
    quantiles: bool = programs.static_field()
    outputs: tuple[int, ...] = programs.static_field(default=())
    group_names: tuple[Any, ...] | None = programs.static_field(default=None)

    @programs.keeps_sharding()
    def predict(
        self,
        prediction: ArrayLike,
        high: ArrayLike | None = None,
        *,
        scale: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Interval:
        """Intervals with the predictions' shape, then the levels'. A quantile rule takes `(low, high)`.

        Pass `scale`, `groups` and `weights` if the rule was fitted with them. An interval with low > high is
        empty.
        """
        inputs.check_unbatched(self.room.ndim == 0, "rules")
        _groups.check_given_again(high, self.quantiles, "high")
        _groups.check_given_again(scale, self.scaled, "scale")
        inputs.check_aligned(
            {"prediction": prediction, "high": high, "scale": scale, "groups": groups, "weights": weights}
        )
        inputs.check_fitted_columns(self, prediction, "prediction")
        low, high = guarantees.as_range(prediction, high)
        examples = low.shape[: low.ndim - len(self.outputs)]
        if examples + self.outputs != low.shape:
            raise ValueError(
                f"prediction must end in the fitted outputs' shape, {self.outputs}; got {low.shape}."
            )
        scale, groups = (
            guarantees.as_scale(scale, low.shape, self.outputs),
            _groups.as_new_groups(groups, self, examples),
        )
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
    groups: ArrayLike | None = None,
    n_groups: int | None = None,
    weights: ArrayLike | None = None,
    joint: bool = False,
) -> IntervalRule:
    """Calibrate intervals of which at least a fraction beta of the next m cover, with probability 1 - alpha.

    The examples must be held out from training and exchangeable with the new ones. The score is the absolute
    residual, divided by `scale`, the model's own guess at its error, if that is given. With `groups`, text or
    whole numbers from 0, the guarantee holds in each group; one with too little data gets the whole line.
    `weights` are the likelihood ratios of a covariate shift, as in `lal.weighted_limit`.

    y and prediction are (n,), or (n, outputs...) for several outputs or horizons. Each then has its own
    guarantee, or with `joint` a point counts as covered only if all its outputs are. `n_groups` is needed
    only if `groups` is traced.

    >>> rule = lal.conformal.fit_intervals(jnp.arange(1, 20), jnp.zeros(19), 0.1)
    >>> [float(end) for end in rule.predict(100.0)]
    [82.0, 118.0]
    """
    return _fit(
        y, prediction, None, guarantees.as_levels(alpha, beta, m), scale, groups, n_groups, weights, joint
    )


@programs.keeps_sharding(reduces=None)
def fit_quantile_intervals(
    y: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    alpha: ArrayLike,
    *,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    groups: ArrayLike | None = None,
    n_groups: int | None = None,
    weights: ArrayLike | None = None,
    joint: bool = False,
) -> IntervalRule:
    """As `fit_intervals`, for a model that predicts two quantiles. The score is max(low - y, y - high)."""
    if high is None:
        raise TypeError("high must be an array of numbers, got None. For one prediction, use fit_intervals.")
    return _fit(y, low, high, guarantees.as_levels(alpha, beta, m), None, groups, n_groups, weights, joint)


def _fit(
    y: ArrayLike,
    low: ArrayLike,
    high: ArrayLike | None,
    levels: guarantees.Levels,
    scale: ArrayLike | None,
    groups: ArrayLike | None,
    n_groups: int | None,
    weights: ArrayLike | None,
    joint: bool,
) -> IntervalRule:
    inputs.check_aligned(
        {"y": y, "prediction": low, "high": high, "scale": scale, "groups": groups, "weights": weights}
    )
    scores, room = guarantees.residuals(y, low, high, scale)
    outputs = scores.shape[1:]
    if joint and not outputs:
        inputs.warn("joint has no effect with one output. Pass y as (n, outputs).")
    if joint and outputs:
        scores = scores.max(axis=range(1, scores.ndim), keepdims=True)
    threshold, names = _groups.thresholds(scores, levels, groups, n_groups, weights)
    rule = IntervalRule(
        threshold, room, groups is not None, scale is not None, high is not None, outputs, names
    )
    return inputs.remember_columns(inputs.remember_columns(rule, y), low)


@functools.partial(jax.jit, static_argnames="example_ndim")
def _widen(
    threshold: jax.Array,
    room: jax.Array,
    low: jax.Array,
    high: jax.Array,
    scale: jax.Array | None,
    groups: jax.Array | None,
    example_ndim: int,
) -> Interval:
    return guarantees.widened(_groups.look_up(threshold, groups, example_ndim), room, low, high, scale)
