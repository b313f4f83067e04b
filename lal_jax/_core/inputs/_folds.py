"""Splits of rows, which `resampling` makes and `conformal` reads too."""

from __future__ import annotations

import jax

from lal_jax._core import results


@results.pytree
class Folds:
    """Splits of rows into training and test rows.

    Attributes:
        labels: Split j tests the rows whose label is j. If this is `(count, n)`, split j reads row j.
        count: The number of splits.
        ordered: Whether a split trains only on rows with lower labels, or on all others.
    """

    labels: jax.Array
    count: int = results.static_field()
    ordered: bool = results.static_field()

    def masks(self, split: int | jax.Array) -> tuple[jax.Array, jax.Array]:
        """Which rows one split uses.

        Args:
            split: Its number, from 0.

        Returns:
            Masks of the training rows and of the test rows.
        """
        labels = self.labels if self.labels.ndim == 1 else self.labels[split]
        return labels < split if self.ordered else labels != split, labels == split
