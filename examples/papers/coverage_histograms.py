"""How coverage varies from one data set to the next: Carè, Garatti and Campi, section 3.2 and Figure 7."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

import lal_jax as lal
from _helpers import options, panels, save, table

arguments = options(__doc__)
sizes, repetitions = ([199, 399], 200) if arguments.quick else ([199, 399, 3999], 10_000)


def directions(key, n):
    u = jax.random.normal(key, (n, 20))
    return u / jnp.linalg.norm(u, axis=1, keepdims=True)


def coverages(key, n):
    """Given x, y is standard normal, so only the direction of a new point needs simulating."""
    x_key, y_key, new_key = jax.random.split(key, 3)
    fit = lal.least_squares.fit(directions(x_key, n), jax.random.normal(y_key, (n,)))
    limits = jnp.stack([lal.limit(fit.costs, 0.2), fit.limit(0.2), fit.limit(0.2, tight=False)])
    radius, centre = jnp.sqrt(limits)[:, None], directions(new_key, 1000) @ fit.coef
    return jnp.mean(erf((radius + centre) / 2**0.5) + erf((radius - centre) / 2**0.5), axis=1) / 2


names, rows = ["plain costs", "tight costs", "modified costs"], []
for n, ax in zip(sizes, panels(len(sizes), width=4), strict=True):
    runs = lal.monte_carlo(jax.random.key(n), lambda key, n=n: coverages(key, n), repetitions, keep=True)
    rows.append([n, *(f"{x:.3f}" for x in runs.mean), f"{np.mean(runs.values[:, 2] > 0.8):.0%}"])
    lal.plot.conditional_coverage(runs.values.T, n, 0.2, labels=names, ax=ax)
    ax.set(title=f"N = {n}", xlim=(0.55, 1))
paper = ["paper", "below 0.8", "", "above 0.8", "most"]
table(["N; mean coverage of", *names, "modified, above 0.8"], *rows, paper)
save(arguments)
