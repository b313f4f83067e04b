"""Splits of rows, which `resampling` makes and `conformal` reads too."""

from __future__ import annotations

import jax

from lal_jax._core import programs
from lal_jax._core.inputs._arrays import ArrayLike


@programs.public("lal_jax.resampling")
@programs.pytree
class Folds:
    """`count` splits. Split j tests the rows whose label is j, and trains on the others.

    If `ordered`, it trains only on rows with lower labels. If `labels` is (count, n), split j reads row j.
    """

    labels: jax.Array
    count: int = programs.static_field()
    ordered: bool = programs.static_field()

    def masks(self, split: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """The training rows and the test rows of one split."""
        labels = self.labels if self.labels.ndim == 1 else self.labels[split]
        return labels < split if self.ordered else labels != split, labels == split
