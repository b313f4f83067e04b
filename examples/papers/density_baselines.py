"""The kernel set beside depth and neighbour sets: Lei, Robins and Wasserman, Figure 2 and Remark 5.1.

A set's symmetric-difference loss is the area that lies in it or in the ideal set, but not in both.
"""

import jax
import numpy as np
from scipy.spatial import Delaunay, KDTree

import lal_jax as lal
from _helpers import options, panels, save, table
from _mixtures import ALPHA, Mixture

arguments = options(__doc__)
mixture, repetitions = Mixture(1, 200), 2 if arguments.quick else 100
axis = np.linspace(-10, 12, 220)
cells, cell_area = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2), (axis[1] - axis[0]) ** 2
density = np.asarray(mixture.pdf(cells))
ideal = density >= float(mixture.ideal()[0])


def depth_set(points):
    """The convex hull of the deepest points. Simplicial depth falls with the triangles that miss a point."""
    gaps = points[None] - points[:, None]
    angles = np.sort(
        np.arctan2(gaps[..., 1], gaps[..., 0])[~np.eye(len(points), dtype=bool)].reshape(len(points), -1)
    )
    ahead = np.array(
        [np.searchsorted(np.r_[a, a + 2 * np.pi], a + np.pi) - np.arange(1, len(a) + 1) for a in angles]
    )
    missing = (ahead * (ahead - 1)).sum(axis=1)
    return Delaunay(points[missing <= float(lal.limit(missing, ALPHA))]).find_simplex(cells) >= 0


def all_sets(key):
    points = np.asarray(mixture.draw(key, mixture.n))
    kernel = lal.density.tune(jax.random.fold_in(key, 1), points, ALPHA).model
    sets = {"kernel, conformal": np.asarray(kernel.contains(cells, ALPHA)), "depth": depth_set(points)}
    own, others = (KDTree(points).query(queries, 20)[0] for queries in (points, cells))
    for k in (2, 6, 20):  # the paper's baseline counts each point as its own nearest neighbour
        sets[f"{k} neighbours"] = others[:, k - 1] <= np.quantile(own[:, k - 1], 1 - ALPHA)
    sets["6 neighbours, conformal"] = np.asarray(lal.density.fit_neighbors(points, 6).contains(cells, ALPHA))
    return points, sets


runs, rows = [all_sets(key) for key in jax.random.split(jax.random.key(0), repetitions)], []
points, first = runs[0]
for name in first:
    inside = np.array([sets[name] for _, sets in runs])
    means = [x.sum() * cell_area / repetitions for x in (inside * density, inside, inside != ideal)]
    rows.append([name, f"{means[0]:.3f}", f"{means[1]:.1f}", f"{means[2]:.1f}"])
table(
    [f"n = 200; ideal area {ideal.sum() * cell_area:.1f}", "coverage", "area", "symmetric difference"], *rows
)

for ax, name in zip(panels(2), ("kernel, conformal", "depth"), strict=True):
    ax.plot(*points.T, "k.", markersize=2)
    for inside, label, style in ((first[name], name, "C0-"), (ideal, "ideal", "C1:")):
        ax.contour(axis, axis, inside.reshape(220, 220), [0.5], colors=style[:2], linestyles=style[2:])
        ax.plot([], [], style, label=label)
    ax.set(xlabel="first coordinate", ylabel="second coordinate", xlim=(-5, 7), ylim=(-5, 7))
    ax.legend(fontsize="small")
save(arguments)
