"""A margin that shrinks as 1 / N, and one of zero: Carè, Garatti and Campi, Examples 2 and 3, Figure 4."""

import numpy as np

import lal_jax as lal
from _helpers import options, panels, save, table

arguments = options(__doc__)
rng, sizes, most = np.random.default_rng(0), np.array([7, 8, 12, 20, 50, 100, 200]), 200
square, heights = rng.random((most, 2)), rng.random((most, 3)) * [0, 0, 1]


def largest_margin(y, n):
    """Every x is the first two columns of an identity matrix. The mask keeps one shape for all sizes."""
    x, used = np.broadcast_to(np.eye(y.shape[1], 2), (*y.shape, 2)), np.arange(most) < n
    fit = lal.least_squares.fit(x, y, where=used)
    return float((fit.modified_costs - fit.costs)[:n].max())


coplanar, stacked = ([largest_margin(y, n) for n in sizes] for y in (square, heights))
table(
    ["Largest margin; N", *sizes],
    ["Example 2", *(f"{x:.3f}" for x in coplanar)],
    ["paper: at most", "inf", *(f"{12 / (n - 1):.3f}" for n in sizes[1:])],
    ["Example 3; paper: 0", *(f"{x:.3f}" for x in stacked)],
)
ax = lal.plot.sweep(
    sizes, np.c_[coplanar, stacked], labels=["vertices in a plane", "stacked vertices"], ax=panels()
)
ax.set(xlabel="N", ylabel="largest margin")
save(arguments)
