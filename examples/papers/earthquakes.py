"""Two models of monthly earthquake counts: Hult et al., section 4.5 and Figure 7."""

import numpy as np
from scipy import optimize, stats

import lal_jax as lal
from _helpers import load, options, panels, save, table

arguments = options(__doc__)
counts = np.random.default_rng(0).permutation(load("earthquakes_monthly")["count"])
train, calibration = counts[:100], counts[100:]


def negative_binomial(size):
    """The most likely mean is the sample's, whatever the size."""
    return stats.nbinom(size, size / (size + train.mean()))


size = optimize.minimize_scalar(
    lambda size: -negative_binomial(size).logpmf(train).sum(), bounds=(0.1, 1000)
).x
models = {"Poisson": stats.poisson(train.mean()), "negative binomial": negative_binomial(size)}
losses = {name: -model.logpmf(calibration) for name, model in models.items()}
table(
    ["limit on the negative log-likelihood", *losses, "paper"],
    *[
        [
            f"alpha = {alpha}",
            *(f"{lal.limit(values, alpha):.1f}" for values in losses.values()),
            "Poisson is larger",
        ]
        for alpha in (0.2, 0.1, 0.05)
    ],
)
ax = lal.plot.curve({name: lal.curve(values) for name, values in losses.items()}, ax=panels())
ax.set(xlabel="negative log-likelihood")
save(arguments)
