"""How wide are the least-squares intervals on real data, beside jackknife+ and split conformal?

Run as `PYTHONPATH=examples python -m benchmarks.widths`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import lal_jax as lal
from _datasets import load
from lal_jax import least_squares as ls

ALPHA, SPLITS, QUERIES = 0.1, 200, 150


def ours(key, x, y, x_new):
    """Each method's prediction and ends."""
    plain, tuned = ls.fit(x, y, intercept=True), ls.tune(key, x, y, intercept=True)
    prediction, reach = tuned.predict(x_new), jnp.sqrt(tuned.limit(ALPHA))
    return {
        "`interval`": (plain.predict(x_new), *ls.interval(x, y, x_new, ALPHA, intercept=True)),
        "`tune`, interval": (prediction, *tuned.interval(x_new, ALPHA)),
        "`tune`, limit": (prediction, prediction - reach, prediction + reach),
    }


def peers(x, y, x_new):
    x, x_new = (np.column_stack([rows, np.ones(len(rows))]) for rows in (x, x_new))
    inverse = np.linalg.pinv(x)
    coef = inverse @ y
    left_out = (y - x @ coef) / (1 - np.sum(x * inverse.T, axis=1))
    without_each = x_new @ (coef[:, None] - inverse * left_out)
    k = int(np.ceil((1 - ALPHA) * (len(x) + 1) - 1e-9))
    low, high = (sign * np.sort(sign * without_each + np.abs(left_out))[:, k - 1] for sign in (-1, 1))

    half = (len(x) + 1) // 2
    own = np.linalg.lstsq(x[:half], y[:half], rcond=None)[0]
    reach = float(lal.limit(np.abs(y[half:] - x[half:] @ own), ALPHA))
    return {
        "Jackknife+": (x_new @ coef, low, high),
        "Split conformal": (x_new @ own, x_new @ own - reach, x_new @ own + reach),
    }


def compare(table, n):
    """For each method and split: the median width, the coverage and the root mean squared error."""
    rng, jitted, found = np.random.default_rng(0), jax.jit(ours), {}
    for key in jax.random.split(jax.random.key(0), SPLITS):
        rows = table[rng.choice(len(table), n + QUERIES, replace=False)]
        data, y_new = (rows[:n, :-1], rows[:n, -1], rows[n:, :-1]), rows[n:, -1]
        for name, (prediction, low, high) in (peers(*data) | jax.device_get(jitted(key, *data))).items():
            covered, error = (
                np.mean((low <= y_new) & (y_new <= high)),
                np.sqrt(np.mean((y_new - prediction) ** 2)),
            )
            found.setdefault(name, []).append([np.median(high - low), covered, error])
    return {name: np.array(splits) for name, splits in found.items()}


if __name__ == "__main__":
    tables = {
        "Diabetes": np.column_stack(load_diabetes(return_X_y=True, scaled=False)),
        "Airfoil": load("airfoil").to_numpy(float),
        "Housing": load("california_housing").to_numpy(float),
    }
    print("data, rows, method: width and error over jackknife+'s, as medians over the splits; mean coverage")
    for data_name, table in tables.items():
        for n in (39, 99, 249):
            found = compare(table, n)
            for name, splits in found.items():
                width, _, error = np.median(splits / found["Jackknife+"], axis=0)
                print(f"{data_name}, {n}, {name}: {width:.2f}, {error:.2f}; {splits[:, 1].mean():.3f}")
