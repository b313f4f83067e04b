"""Five thousand two-stage trials of a linear model, for its MSE and its MAE: Drysdale, section 3."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from _helpers import options, panels, save, table

N1, N2, K, NOISE_VARIANCE = 150, 399, 1.5, 2.5


def one_trial(key):
    """For the MSE and the MAE: whether the null is false, and whether it is rejected."""
    x_key, noise_key, first_key, second_key = jax.random.split(key, 4)
    x = jnp.pad(jax.random.normal(x_key, (150 + N1 + N2, 20)), ((0, 0), (0, 1)), constant_values=1)
    # The errors of least squares do not depend on the true coefficients, so those are 0 here.
    y = NOISE_VARIANCE**0.5 * jax.random.normal(noise_key, (len(x),))
    coef = lal.least_squares.fit(x[:150], y[:150]).coef
    errors = (y - x @ coef)[150:]
    sd, bias = jnp.sqrt(NOISE_VARIANCE + coef[:-1] @ coef[:-1]), coef[-1]
    true_mae = lal.scores.crps_normal(0, bias, sd) + sd / np.sqrt(np.pi)

    outcomes = []
    for losses, truth in ((errors**2, sd**2 + bias**2), (jnp.abs(errors), true_mae)):
        plan = lal.trial.plan(first_key, jnp.mean, losses[:N1], k=K)
        outcomes.append(
            [truth < plan.bound, lal.trial.evaluate(second_key, plan, jnp.mean, losses[N1:]).reject]
        )
    return jnp.array(outcomes).T


def simulate(key, runs):
    """The share of false nulls, the power and the type I error."""
    null_false, reject = lal.monte_carlo(key, one_trial, runs, keep=True).values.swapaxes(0, 1)
    return (
        null_false.mean(axis=0),
        reject.mean(axis=0, where=null_false),
        reject.mean(axis=0, where=~null_false),
    )


if __name__ == "__main__":
    arguments = options(__doc__)
    runs = 300 if arguments.quick else 5000
    print(f"n2 = {lal.trial.sample_size(N1, K, 0.05, 0.8)} (post: 399)\n")
    shares = simulate(jax.random.key(0), runs)
    counts = runs, runs * shares[0], runs * (1 - shares[0])
    cells = [
        [f"{p:.1%} +- {e:.1%}" for p, e in zip(s, np.sqrt(s * (1 - s) / n), strict=True)]
        for s, n in zip(shares, counts, strict=True)
    ]
    table(
        [f"{runs} trials", "MSE", "MAE", "post"],
        ["null is false", *cells[0], "93.5% and 93.9%"],
        ["power", *cells[1], "80 to 81%"],
        ["type I error", *cells[2], "3 to 5%"],
    )
    sizes, ks = np.arange(10, 1001, 10), np.arange(6) / 2
    lal.plot.power(sizes, lal.trial.power(N1, sizes[:, None], ks, 0.05), k=ks, ax=panels())
    save(arguments)
