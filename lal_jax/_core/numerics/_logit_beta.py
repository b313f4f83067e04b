"""The logit of a Beta variable, in NumPy's float64 or on the device in float32.

JAX has no inverse of the incomplete beta function, and its forward one is too coarse in float32 for large
counts. The logit's density is smooth and has one peak, so quadrature around that peak is accurate.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import lax

from lal_jax._core.numerics._solvers import legendre

_STEPS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 14, 20, 28, 40.0])
_KNOTS = np.concatenate([-_STEPS[::-1], [0], _STEPS])  # in spreads from the mode
_NEWTON_STEPS = 7


class LogitBeta(NamedTuple):
    """The law of logit(Beta(a, b)) less its mode, for scalars a, b >= 1. `xp` is NumPy or `jax.numpy`."""

    a: Any
    b: Any
    xp: Any

    @property
    def mode(self) -> Any:
        return self.xp.log(self.a / self.b)

    @property
    def spread(self) -> Any:
        return self.xp.sqrt(1 / self.a + 1 / self.b)

    def knots(self) -> Any:
        """Ends of panels on which the density is nearly a polynomial. The mass outside them is negligible."""
        return self.spread * _KNOTS.astype(self.a.dtype)

    def height(self, x: Any) -> Any:
        """The density over its largest value."""
        a, b, xp = self
        p, q = a / (a + b), b / (a + b)
        return xp.exp(-(a + b) * xp.log1p(q * self._exp_excess(-p * x) + p * self._exp_excess(q * x)))

    def area(self) -> Any:
        return self._areas()[-1]

    def cdf(self, x: Any) -> Any:
        knots, areas = self.knots(), self._areas()
        x = self.xp.clip(x, knots[0], knots[-1])
        panel = self.xp.searchsorted(knots, x, "right") - 1
        nodes, weights = quadrature_nodes(knots[panel], x)
        return (areas[panel] + (weights * self.height(nodes)).sum(axis=-1)) / areas[-1]

    def survival(self, x: Any) -> Any:
        return LogitBeta(self.b, self.a, self.xp).cdf(-x)

    def quantile(self, share: Any) -> Any:
        """For a share of at most a half. The log cdf is concave, so Newton's method converges on it."""
        xp, knots, areas = self.xp, self.knots(), self._areas()

        def step(_: int, x: Any) -> Any:
            below = self.cdf(x)
            return x + xp.log(share / below) * below * areas[-1] / self.height(x)

        x = knots[xp.searchsorted(areas, share * areas[-1])]
        if xp is not np:
            return lax.fori_loop(0, _NEWTON_STEPS, step, x)
        for count in range(_NEWTON_STEPS):
            x = step(count, x)
        return x

    def _areas(self) -> Any:
        """The area under `height` up to each knot."""
        knots = self.knots()
        nodes, weights = quadrature_nodes(knots[:-1], knots[1:])
        return self.xp.pad(self.xp.cumsum((weights * self.height(nodes)).sum(axis=-1)), (1, 0))

    def _exp_excess(self, x: Any) -> Any:
        """exp(x) - 1 - x, without cancellation near 0."""
        series = self.xp.ones_like(x)
        for order in range(13, 2, -1):
            series = 1 + series * x / order
        return self.xp.where(abs(x) < 0.5, series * x * x / 2, self.xp.expm1(x) - x)


def quadrature_nodes(starts: Any, stops: Any) -> tuple[Any, Any]:
    """Gauss-Legendre nodes and weights for each panel, along a new last axis."""
    nodes, weights = (x.astype(starts.dtype).reshape((1,) * starts.ndim + (-1,)) for x in legendre(12))
    widths = (stops - starts)[..., None]
    return starts[..., None] + widths * nodes, widths * weights
