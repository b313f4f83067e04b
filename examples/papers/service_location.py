"""Where to put a service, and how far the next customer will be: Carè, Garatti and Campi, Example 1."""

import numpy as np

import lal_jax as lal
from _helpers import options, panels, save

arguments = options(__doc__)
rng = np.random.default_rng(0)


def people(n):
    """Simulated homes in a town and a village, in km, and how much each household uses the service."""
    return rng.normal(size=(n, 2)) + np.where(rng.random((n, 1)) < 0.3, [5, 2], 0), rng.random(n)


homes, use = people(99)
fit = lal.least_squares.fit(use[:, None, None] * np.eye(2), use[:, None] * homes)
new_homes, new_use = people(100_000)
new_costs = new_use**2 * np.sum((new_homes - fit.coef) ** 2, axis=1)
print("Best place for 99 households: ({:.2f}, {:.2f}) km.".format(*fit.coef))
print(f"With 90% confidence, the next one's use-weighted distance is under {fit.limit(0.1) ** 0.5:.2f} km.")
print(f"That holds for {np.mean(new_costs <= fit.limit(0.1)):.1%} of 100,000 new households.")

left, right = panels(2)
left.scatter(*homes.T, s=40 * use, label="homes, sized by use")
left.plot(*fit.coef, "k*", markersize=14, label="service")
left.set(xlabel="km east", ylabel="km north")
left.legend(fontsize="small")
lal.plot.curve({"plain costs": lal.curve(fit.costs), "guaranteed": fit.curve()}, mean=False, ax=right)
right.set(xlabel="squared weighted distance, km²")
save(arguments)
