"""Plan a prospective trial for a model of airfoil noise, then run it on rows that were set aside."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from _airfoil import load_airfoil, spline_model
from _report import options

options(__doc__)
x, y = load_airfoil()
train, test, future = np.split(np.random.default_rng(0).permutation(len(y)), [500, 700])
prediction = spline_model(x[train], y[train]).predict(x)
plan_key, trial_key = jax.random.split(jax.random.key(0))

print("Mean absolute error in dB, with the bound two standard errors above the estimate")
losses = lal.scores.absolute_error(y, prediction)
plan = lal.trial.plan(plan_key, jnp.mean, losses[test], k=2.0)
print(plan, lal.trial.evaluate(trial_key, plan, jnp.mean, losses[future[: plan.n2]]), sep="\n")


def r_squared(y, prediction):
    return 1 - jnp.mean((y - prediction) ** 2) / y.var()


print("\nR squared, with a bound of 0.5 fixed in advance, and more points collected than planned")
plan = lal.trial.plan(plan_key, r_squared, y[test], prediction[test], bound=0.5, higher_is_better=True)
print(plan, lal.trial.evaluate(trial_key, plan, r_squared, y[future], prediction[future]), sep="\n")
