"""Tomorrow's volatility from a sliding window: Carè, Garatti and Campi, section 3.1, Tables 1 and 2."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from _helpers import load, options, panels, save, table

ALPHAS = np.array([0.8, 0.6, 0.4, 0.2])
PAPER = {19: [0.28, 0.51, 0.69, 0.85], 39: [0.24, 0.44, 0.64, 0.82]}


def windows(n):
    """Every run of n + 1 daily returns of the ten companies."""
    prices = load("stock_prices").to_numpy(float)
    return np.lib.stride_tricks.sliding_window_view(np.diff(prices, axis=0) / prices[:-1], n + 1, axis=0).mT


def fit_drift(returns):
    return lal.least_squares.fit(jnp.broadcast_to(jnp.eye(10), (len(returns), 10, 10)), returns)


def coverages(n):
    """How often the next day's cost stays under the modified, the tight and the plain costs."""

    def covered(window):
        fit = fit_drift(window[:-1])
        limits = [fit.limit(ALPHAS, tight=False), fit.limit(ALPHAS), lal.limit(fit.costs, ALPHAS)]
        return jnp.sum((window[-1] - fit.coef) ** 2) <= jnp.stack(limits)

    return jax.jit(jax.vmap(covered))(windows(n)).mean(axis=0)


if __name__ == "__main__":
    arguments = options(__doc__)
    for n, paper in PAPER.items():
        names = ["modified costs", "tight costs", "plain costs"]
        ours = [[name, *(f"{x:.4f}" for x in row)] for name, row in zip(names, coverages(n), strict=True)]
        table([f"N = {n}; promised", *(1 - ALPHAS).round(1)], ["paper, modified", *paper], *ours)

    fit = fit_drift(100 * windows(19)[0, :-1])
    curves = {
        "plain costs": lal.curve(fit.costs),
        "tight costs": fit.curve(),
        "modified costs": fit.curve(tight=False),
    }
    ax = lal.plot.curve(curves, mean=False, ax=panels())
    ax.set(xlabel="squared distance from the drift, in squared percent", title="The first 19 days")
    save(arguments)
