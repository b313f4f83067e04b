"""Score three forecasts and compare them in pairs, on simulated data: after Lindgren's notes."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import lal_jax as lal
from _report import options, panels, save, table

arguments = options(__doc__)
rng, key, TRUTH = np.random.default_rng(0), jax.random.key(0), jnp.array([1.0, 2.0, -3.0, 4.0])


def forecast(theta, x, covariance=None):
    """A linear mean and a log-linear variance, widened by the parameters' own uncertainty."""
    rows, covariance = (
        jnp.stack([jnp.ones_like(x), x], axis=1),
        jnp.zeros((4, 4)) if covariance is None else covariance,
    )
    of_mean, of_log_variance = (
        jnp.sum(rows @ covariance[s, s] * rows, axis=1) for s in (slice(2), slice(2, 4))
    )
    return rows @ theta[:2], jnp.sqrt(jnp.exp(rows @ theta[2:] + of_log_variance / 2) + of_mean)


x, new_x = rng.random(60), np.sort(rng.random(200))
y, new_y = (rng.normal(*forecast(TRUTH, inputs)) for inputs in (x, new_x))


def negative_log_likelihood(theta):
    return lal.scores.log_normal(y, *forecast(theta, x)).sum()


theta = minimize(jax.jit(jax.value_and_grad(negative_log_likelihood)), np.zeros(4), jac=True).x
covariance = jnp.linalg.inv(jax.jit(jax.hessian(negative_log_likelihood))(theta))
forecasts = {
    "true": forecast(TRUTH, new_x),
    "fitted": forecast(theta, new_x, covariance),
    "constant": (y.mean(), y.std(ddof=1)),
}
rules = {
    "squared error": lambda y, mean, sd: lal.scores.squared_error(y, mean),
    "Dawid-Sebastiani": lal.scores.dawid_sebastiani,
    "CRPS": lal.scores.crps_normal,
}
scores = {name: [rule(new_y, *f) for rule in rules.values()] for name, f in forecasts.items()}
table(
    ["Mean score", *rules],
    *[[name, *("{:.3f} +- {:.3f}".format(*lal.scores.mean(s)) for s in row)] for name, row in scores.items()],
)


def compared(a, b):
    return (
        "{:+.3f} +- {:.3f}".format(*lal.scores.difference(a, b))
        + f", p = {lal.resampling.paired_test(key, a, b).p_value:.2g}"
    )


table(
    ["Worse than fitted?", *rules],
    *[[name, *map(compared, scores[name], scores["fitted"])] for name in ("true", "constant")],
)

left, right = panels(2)
mean, sd = forecasts["fitted"]
left.fill_between(new_x, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.3, label="fitted 95% interval")
left.plot(new_x, new_y, "k.", markersize=3, label="test data")
left.set(xlabel="x", ylabel="y")
for name in ("true", "constant"):
    right.ecdf(np.asarray(scores[name][1] - scores["fitted"][1]), label=f"{name} - fitted")
right.axvline(0, color="black", linestyle="--", linewidth=1)
right.set(xlabel="difference in Dawid-Sebastiani score", ylabel="share of test points")
left.legend(fontsize="small")
right.legend(fontsize="small")
save(arguments)
