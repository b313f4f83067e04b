"""Coverage and volume on three mixtures: Lei, Robins and Wasserman, Tables 1 to 3 and Figures 2 and 3.

Volumes are divided by that of the ideal set, since the paper's settings do not give its stated ideal volumes.
As in their Algorithm 1, half of the n points choose the bandwidth and the other half build the set.
"""

import jax
import jax.numpy as jnp

import lal_jax as lal
from _helpers import options, panels, save, table
from _mixtures import ALPHA, Mixture

arguments = options(__doc__)
KEY, SETS = jax.random.key(0), ["conformal", "inner", "outer"]
sizes, repetitions = ([100], 4) if arguments.quick else ([100, 200, 1000], 100)
# For each n: the conformal set's coverage and volume ratio, then the nearest-neighbour baseline's.
PAPER = {
    1: {100: (0.886, 1.27, 0.853, 1.00), 200: (0.897, 1.22, 0.867, 1.01), 1000: (0.900, 1.11, 0.881, 1.00)},
    2: {100: (0.895, 1.41, 0.871, 1.06), 200: (0.916, 1.39, 0.892, 1.09), 1000: (0.910, 1.13, 0.897, 1.00)},
    3: {100: (0.917, 1.76, 0.869, 1.21), 200: (0.902, 1.44, 0.872, 1.11), 1000: (0.900, 1.19, 0.879, 1.03)},
}


def repetition(key, mixture):
    data_key, tune_key, test_key, wide_key = jax.random.split(key, 4)
    points, new = mixture.draw(data_key, mixture.n), mixture.draw(test_key, 5000)
    model = lal.density.tune(tune_key, points, ALPHA).model
    neighbors = lal.density.fit_neighbors(points, 6)
    # The baseline, without and with each point counted as its own nearest neighbour.
    radii = jnp.quantile(neighbors.radii[:, ::-1], 1 - ALPHA, axis=0)[:, None]

    def inside(y):
        return jnp.vstack(
            [*(model.contains(y, ALPHA, which) for which in SETS), neighbors.distance(y) <= radii]
        )

    wide = mixture.draw(wide_key, 20_000, stretch=2)  # one importance sample measures all the sets
    return inside(new).mean(axis=1), (inside(wide) / mixture.pdf(wide, stretch=2)).mean(axis=1)


for number in [1] if arguments.quick else PAPER:
    rows = []
    for n in sizes:
        mixture, paper = Mixture(number, n), PAPER[number][n]
        runs = lal.monte_carlo(KEY, lambda key, mixture=mixture: repetition(key, mixture), repetitions)
        coverage, ratio = runs.mean[0], runs.mean[1] / mixture.ideal()[1]
        cells = [f"{c:.3f}, {r:.2f}" for c, r in [*zip(coverage, ratio, strict=True), paper[:2], paper[2:]]]
        rows.append([f"n = {n}", cells[0], cells[5], *cells[1:5], cells[6]])
    table(
        [
            f"Table {number}: coverage, ratio",
            "conformal",
            "paper",
            "inner",
            "outer",
            "6-NN",
            "with self",
            "paper",
        ],
        *rows,
    )

tuned, (left, right) = lal.density.tune(KEY, Mixture(1, 200).draw(jax.random.key(1), 200), ALPHA), panels(2)
lal.plot.sets(tuned.model, ALPHA, SETS, ax=left)
lal.plot.volumes(tuned, ax=right)
save(arguments)
