"""A limit as a Flax NNX metric."""

from __future__ import annotations

from typing import Any, cast

import jax
import jax.numpy as jnp
from flax import nnx

from lal_jax._core import inputs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, LabelsLike
from lal_jax.limits import LossBuffer


@results.printable
class LimitMetric(nnx.Metric):
    """A Flax metric: `lal.limit` of the held-out losses since the last reset.

    Overflow behaves as in `LossBuffer`. The levels are fixed; for others, use `buffer.limit`.

    Args:
        capacity: The most losses between resets.
        alpha: The chance that the limit fails.
        beta: The fraction of the next m losses that must stay under it.
        m: The number of future losses.
        argname: The keyword under which `update` gets the losses.
        n_groups: If each update has `groups=`, their number. The result then has a limit for each.

    Examples:
        >>> metric = lal.training.LimitMetric(capacity=100, alpha=0.1)
        >>> metric.update(values=jnp.arange(1.0, 20))
        >>> float(metric.compute())
        18.0
    """

    n_groups: int | None = None

    def __init__(
        self,
        capacity: int,
        alpha: ArrayLike,
        *,
        beta: ArrayLike = 1.0,
        m: ArrayLike = 1,
        argname: str = "values",
        n_groups: int | None = None,
    ) -> None:
        levels = ranks.as_levels(alpha, beta, m)
        inputs.require_concrete(
            "LimitMetric needs concrete levels. For traced ones, call metric.buffer.limit(alpha).", levels
        )
        self.levels = levels.frozen()
        self.argname = argname
        empty = LossBuffer.empty(capacity)
        self.losses = nnx.metrics.MetricState(empty.losses)
        self.count = nnx.metrics.MetricState(empty.count)
        if n_groups is not None:
            self.n_groups = inputs.as_size(n_groups, "n_groups")
            self.groups = nnx.metrics.MetricState(jnp.zeros_like(empty.losses))  # floats, as a buffer holds

    @property
    def buffer(self) -> LossBuffer:
        """The losses so far."""
        return LossBuffer(self.losses[...], self.count[...])

    def _shown(self) -> dict[str, Any]:
        levels = zip(("alpha", "beta", "m"), ranks.Levels.thaw(self.levels), strict=False)
        return {**dict(levels), **LossBuffer(self.losses.get_value(), self.count.get_value())._shown()}

    def __str__(self) -> str:
        return repr(self)

    def reset(self) -> None:
        """Forget all losses."""
        self.count[...] = jnp.zeros_like(self.count[...])

    def update(self, mask: ArrayLike | None = None, **kwargs: Any) -> None:  # type: ignore[override]
        """Add a batch, in place.

        Args:
            mask: Marks the losses to use.
            **kwargs: Holds the losses under `argname`, in any shape. Every entry counts as an example.
                With `n_groups`, it holds `groups` too: numbers from 0, in the same shape.
        """
        if self.argname not in kwargs:
            raise TypeError(
                f"update needs the per-example losses as the keyword {self.argname}=, got {sorted(kwargs)}."
            )
        if "where" in kwargs:
            raise TypeError("update takes mask=, as Flax's metrics do. It would ignore where=.")
        sample = ranks.as_sample(kwargs[self.argname], axis=None, where=mask, name=self.argname)
        updated = self.buffer.update(sample.losses, sample.mask)
        if self.n_groups is not None:
            inputs.check_aligned(
                {self.argname: kwargs[self.argname], "mask": mask, "groups": kwargs.get("groups")}
            )
            labels = self._labels(
                kwargs.get("groups"), inputs.as_present(kwargs[self.argname], self.argname)[0].shape, sample
            )
            self.groups[...] = (
                LossBuffer(self.groups[...], self.count[...]).update(labels, sample.mask).losses
            )
        self.losses[...], self.count[...] = updated.losses, updated.count

    def _labels(self, groups: LabelsLike | None, shape: tuple[int, ...], sample: ranks.Sample) -> AnyArray:
        if groups is None or ranks.group_names(groups):
            raise TypeError(
                "This metric has n_groups, so update needs groups=, as numbers: a batch may lack some names."
            )
        return cast(ranks.Groups, sample.grouped(groups, self.n_groups, shape).groups).labels

    def compute(self) -> jax.Array:
        """The limit of the losses so far."""
        sample = self.buffer._sample()
        if self.n_groups is not None:
            sample = sample.grouped(inputs.replicated(self.groups[...]), self.n_groups)
        return ranks.limit_for_user(sample, ranks.Levels.thaw(self.levels))
