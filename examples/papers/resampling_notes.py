"""Two asides in Lindgren's notes: leave-one-out from a single linear fit, and the double bootstrap."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from _helpers import options, table

options(__doc__)
rng, (outer_key, inner_key) = np.random.default_rng(0), jax.random.split(jax.random.key(0))

# Leaving a row out divides its residual by 1 minus its leverage.
x = np.c_[np.ones(60), rng.normal(size=(60, 3))]
y = x @ [1, 2, 0, -1] + rng.normal(size=60)
leverages = np.square(np.linalg.qr(x).Q).sum(axis=1)
fast = lal.least_squares.fit(x, y).costs / (1 - leverages) ** 2
refitted = lal.resampling.cross_validate(
    lal.least_squares.fit,
    lambda fit, x, y: lal.scores.squared_error(y, fit.predict(x)),
    *(x, y),
    folds=lal.resampling.leave_one_out(60),
)
print(f"Leave-one-out squared error: {fast.mean():.4f} from one fit, and {refitted.mean:.4f} from 60.\n")


def plain_and_adjusted(sample):
    """The plug-in variance is too low by a share 1 / n, which the inner bootstrap estimates."""
    inner = lal.resampling.bootstrap(inner_key, jnp.var, sample, n_resamples=2000)
    return jnp.stack([inner.estimate, inner.bias_adjusted])


sample = rng.normal(size=15)
double = lal.resampling.bootstrap(outer_key, plain_and_adjusted, sample, n_resamples=2000)
bias = (
    double.replicates.mean(axis=0) - sample.var()
)  # among the resamples, the sample's variance is the truth
rows = zip(["plain", "bias-adjusted"], double.estimate, bias, double.standard_error, strict=True)
table(
    ["Variance of 15 values", "estimate", "bias", "standard error"],
    *([name, *(f"{v:.3f}" for v in row)] for name, *row in rows),
)
