"""The limit keeps its level and converges to the quantile: Hult et al., Figure 4."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from _helpers import options, panels, save, table

arguments = options(__doc__)
train_key, check_key, quantile_key, ratio_key = jax.random.split(jax.random.key(0), 4)
ALPHAS = np.arange(1, 20) / 20


def draw(key, n, mean, sd):
    z, noise = jax.random.normal(key, (2, n))
    x = mean + sd * z
    return x, x * (x - 1) * (x + 1) + noise


coefficients = jnp.polyfit(*draw(train_key, 100, 1.0, 0.5), 2)


def shifted_losses(key, n):
    x, y = draw(key, n, 0.75, 0.75)
    return jnp.abs(y - jnp.polyval(coefficients, x))


def covered(key):
    losses = shifted_losses(key, 31)
    return losses[0] <= lal.limit(losses[1:], ALPHAS)


check = lal.check_coverage(check_key, covered, 2000, target=1 - ALPHAS)
table(
    ["alpha", "miscoverage", "paper: between"],
    *[
        [ALPHAS[i], f"{1 - check.coverage[i]:.3f}", f"{ALPHAS[i] - 1 / 31:.3f} and {ALPHAS[i]}"]
        for i in (0, 1, 3, 9)
    ],
)
print(f"Consistent with the guarantee at all {len(ALPHAS)} levels: {check.consistent}\n")

quantile = np.quantile(shifted_losses(quantile_key, 100_000), 0.9)
sizes = [10, 100] if arguments.quick else [10, 30, 100, 300, 1000]
ratios = [
    lal.monte_carlo(ratio_key, lambda key, n=n: lal.limit(shifted_losses(key, n), 0.1) / quantile, 2000)
    for n in sizes
]
table(
    ["n", "mean limit / 90% quantile", "paper"],
    *[[n, f"{r.mean:.3f}", "falls to 1"] for n, r in zip(sizes, ratios, strict=True)],
)

left, right = panels(2)
lal.plot.coverage(check, ax=left)
right.errorbar(sizes, [r.mean for r in ratios], [2 * r.standard_error for r in ratios], marker="o")
right.axhline(1, color="black", linestyle="--", linewidth=1)
right.set(xlabel="calibration size n", ylabel="mean limit / 90% quantile", xscale="log")
save(arguments)
