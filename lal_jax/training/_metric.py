"""A limit as a Flax NNX metric."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from lal_jax._core import inputs, ranks, results
from lal_jax._core.inputs import ArrayLike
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

    Examples:
        >>> metric = lal.training.LimitMetric(capacity=100, alpha=0.1)
        >>> metric.update(values=jnp.arange(1.0, 20))
        >>> float(metric.compute())
        18.0
    """

    def __init__(
        self,
        capacity: int,
        alpha: ArrayLike,
        *,
        beta: ArrayLike = 1.0,
        m: ArrayLike = 1,
        argname: str = "values",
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
        """
        if self.argname not in kwargs:
            raise TypeError(
                f"update needs the per-example losses as the keyword {self.argname}=, got {sorted(kwargs)}."
            )
        if "where" in kwargs:
            raise TypeError("update takes mask=, as Flax's metrics do. It would ignore where=.")
        sample = ranks.as_sample(kwargs[self.argname], axis=None, where=mask, name=self.argname)
        updated = self.buffer.update(sample.losses, sample.mask)
        self.losses[...], self.count[...] = updated.losses, updated.count

    def compute(self) -> jax.Array:
        """The limit of the losses so far."""
        alpha, beta, m, _ = ranks.Levels.thaw(self.levels)
        return self.buffer.limit(alpha, beta=beta, m=m)
