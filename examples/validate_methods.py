"""Do the three main methods cover 90%, whatever the noise and the size? Do their naive forms?"""

import jax
import jax.numpy as jnp

import lal_jax as lal
from _report import options, save

arguments = options(__doc__)
ALPHA = 0.1
# Each turns uniform draws into noise.
NOISE = {
    "normal": jax.scipy.special.ndtri,
    "skewed": lambda u: -jnp.log(u),
    "Cauchy": lambda u: jnp.tan(jnp.pi * (u - 0.5)),
}


def trial(key, point):
    """Each method sees n examples, and is judged on one more."""
    draws = jax.random.uniform(key, (point["n"] + 1, 3), minval=1e-7)
    x, noise = draws[:, :2] - 0.5, jax.lax.switch(point["law"], list(NOISE.values()), draws[:, 2])
    y, losses, points = x.sum(axis=1) + noise, abs(noise), jnp.column_stack([x[:, 0], noise])

    fit = lal.least_squares.fit(x[1:], y[1:], intercept=True)
    cost = jnp.square(y[0] - fit.predict(x[:1])[0])
    model = lal.density.fit(points[1:], 0.3)
    densities = model.log_density(points)
    covered = {
        "LAL limit": losses[0] <= lal.limit(losses[1:], ALPHA),
        "sample quantile": losses[0] <= jnp.quantile(losses[1:], 1 - ALPHA),
        "modified costs": cost <= fit.limit(ALPHA),
        "training residuals": cost <= lal.limit(fit.costs, ALPHA),
        "kernel set": model.contains(points[:1], ALPHA)[0],
        "density level set": densities[0] >= jnp.quantile(densities[1:], ALPHA),
    }
    return {method: {"coverage": value} for method, value in covered.items()}


# The law is a number, so that one program serves all three. Only the size needs its own.
grid = lal.grid(law=range(3), n=lal.static([19] if arguments.quick else [19, 49, 149]))
study = lal.study(jax.random.key(0), trial, grid, 1000 if arguments.quick else 20_000, progress=True)

table = study.table().replace({"law": dict(enumerate(NOISE))})
print(table.pivot_table("mean", "method", ["law", "n"], sort=False).round(3).to_string())
print(f"\nThe target is {1 - ALPHA}. Monte Carlo errors are at most {table['standard_error'].max():.3f},")
print("and lean the same way in all scenarios, which share their draws.")
for panel, law in zip(lal.plot.study(study, "coverage", x="n", target=1 - ALPHA), NOISE, strict=True):
    panel.set_title(f"{law} noise")
save(arguments)
