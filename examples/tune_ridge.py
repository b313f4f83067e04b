"""Choose a ridge penalty for house prices by its guaranteed limit, with no held-out data."""

import numpy as np

import lal_jax as lal
from _datasets import load
from _report import options, panels, save

arguments = options(__doc__)
rng, N = np.random.default_rng(0), 3000
table = rng.permutation(load("california_housing").to_numpy(float))
features, price = np.column_stack([table[:, :2], np.log(table[:, 2:-1])]), table[:, -1] / 1000

# The features may not learn from the fitted rows, so other rows set their scale.
other = slice(N, 2 * N)
standard = (features - features[other].mean(axis=0)) / features[other].std(axis=0)
x = np.cos(standard @ rng.normal(0, 0.4, (8, 200)) + rng.uniform(0, 2 * np.pi, 200))

penalties = np.logspace(0, 3.5, 8)
path = lal.least_squares.ridge_path(x[:N], price[:N], penalties, intercept=True)
best = lal.least_squares.select(path, 0.2)
new_errors = np.abs(price[2 * N :] - path.predict(x[2 * N :]))
print(f"With 200 random features and {N} districts, penalty {penalties[best.index]:.3g} has the least limit.")
print(f"Allowing for that choice, the next error is under ${best.limit**0.5:.0f}k with 80% confidence.")
print(f"That holds for {np.mean(new_errors[best.index] <= best.limit**0.5):.1%} of the unseen districts.")

lines = np.stack([best.limits**0.5, path.limit(0.2) ** 0.5, np.quantile(new_errors, 0.8, axis=1)], axis=1)
labels = ["limit, allowing for the choice", "limit for a fixed penalty", "80% quantile on unseen districts"]
ax = lal.plot.sweep(penalties, lines, labels=labels, ax=panels())
pick = f"pick: limit {best.limit**0.5:.0f}"
ax.plot(penalties[best.index], best.limit**0.5, "r*", markersize=14, label=pick)
ax.legend(fontsize="small", loc="center left")
ax.set(xlabel="penalty", ylabel="absolute error, $1,000")
save(arguments)
