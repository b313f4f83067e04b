"""Split conformal intervals. Rounding never loses a tie at an end."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from lal_jax._core import guarantees, inputs, numerics, programs
from lal_jax._core.guarantees import Interval
from lal_jax._core.inputs import AnyArray, ArrayLike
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
        low, high = as_range(prediction, high)
        examples = low.shape[: low.ndim - len(self.outputs)]
        if examples + self.outputs != low.shape:
            raise ValueError(
                f"prediction must end in the fitted outputs' shape, {self.outputs}; got {low.shape}."
            )
        scale, groups = (
            _as_scale(scale, low.shape, self.outputs),
            _groups.as_new_groups(groups, self, examples),
        )
        own = _groups.weighted_thresholds(self.threshold, weights, examples)
        threshold, ndim = (self.threshold, len(examples)) if own is None else (own, 0)
        return _widen(threshold, self.room, low, high, scale, groups, ndim)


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
    scores, room = residuals(y, low, high, scale)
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


def as_range(low: ArrayLike, high: ArrayLike | None = None, name: str = "prediction") -> list[AnyArray]:
    """The floats on either side of a prediction, or of a pair of quantiles."""
    named = [(low, name)] * 2 if high is None else [(low, "low"), (high, "high")]
    ends = [inputs.as_floats(*named[0], rounding="down"), inputs.as_floats(*named[1], rounding="up")]
    for end, (_, own_name) in zip(ends, named, strict=True):
        inputs.require_finite(end, own_name)
    if ends[0].shape != ends[1].shape:
        raise ValueError(f"low and high must have one shape, got {ends[0].shape} and {ends[1].shape}.")
    return ends


def residuals(
    y: ArrayLike, low: ArrayLike, high: ArrayLike | None, scale: ArrayLike | None
) -> tuple[jax.Array, jax.Array]:
    """The scores, and the rule's room."""
    observed, predicted = as_range(y, name="y"), as_range(low, high)
    if observed[0].ndim == 0 or observed[0].shape != predicted[0].shape:
        raise ValueError(
            f"y and the predictions must both be (n,), or both (n, outputs); "
            f"got {observed[0].shape} and {predicted[0].shape}."
        )
    return _residuals(
        *inputs.common_dtype(*observed, *predicted),
        _as_scale(scale, observed[0].shape, observed[0].shape[1:]),
    )


def _as_scale(scale: ArrayLike | None, shape: tuple[int, ...], outputs: tuple[int, ...]) -> AnyArray | None:
    if scale is None:
        return None
    scale = inputs.as_floats(scale, "scale")
    if outputs and scale.shape == outputs:  # one unit for each output
        scale = inputs.with_ndim(scale, len(shape))
    elif scale.shape != shape:
        raise ValueError(f"scale must have the predictions' shape, {shape}; got {scale.shape}.")
    inputs.require(_is_scale, "scale must be finite and above 0.", scale)
    return scale


def _is_scale(scale: AnyArray) -> AnyArray:
    return (scale > 0) & (scale < math.inf)


@jax.jit
def _residuals(
    y_down: jax.Array, y_up: jax.Array, low: jax.Array, high: jax.Array, scale: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    eps = jnp.finfo(low.dtype).eps
    scores = jnp.maximum(numerics.add_upward(low, -y_down), numerics.add_upward(y_up, -high))
    scores = jnp.where(jnp.isfinite(y_up) & jnp.isfinite(low) & jnp.isfinite(high), scores, jnp.nan)
    if scale is not None:
        scores = jnp.where(_is_scale(scale), scores / scale.astype(scores.dtype) * (1 + 4 * eps), jnp.nan)
    return scores, jnp.where((y_down < y_up).any(), 2 * eps, 0)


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
    margin, room, low, high = inputs.common_dtype(
        _groups.look_up(threshold, groups, example_ndim), room, low, high
    )
    level_ndim = margin.ndim - low.ndim
    margin += room * jnp.where(jnp.isinf(margin), 0, jnp.abs(margin))
    if scale is not None:
        margin = margin * inputs.with_trailing(
            jnp.where(_is_scale(scale), scale.astype(margin.dtype), jnp.nan), level_ndim
        )
    low, high = (
        inputs.with_trailing(jnp.where(jnp.isfinite(x), x + side * room * jnp.abs(x), jnp.nan), level_ndim)
        for x, side in ((low, -1), (high, 1))
    )
    return Interval(low - margin, high + margin)
