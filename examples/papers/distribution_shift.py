"""A shift in the inputs shows in the tail of the curve: Hult et al., section 4.2 and Figure 3."""

import numpy as np

import lal_jax as lal
from _helpers import options, panels, save, table

arguments = options(__doc__)
rng = np.random.default_rng(0)
inputs = {"no shift": (1.0, 0.5), "shifted": (0.75, 0.75)}


def draw(shape, mean, sd):
    x = rng.normal(mean, sd, shape)
    return x, x * (x - 1) * (x + 1) + rng.normal(size=shape)


model = np.polynomial.Polynomial.fit(*draw(100, *inputs["no shift"]), deg=2)
# Thirty points make a noisy limit, so the table also gives the median over many calibration sets.
samples = {name: draw((1000, 30), *law) for name, law in inputs.items()}
losses = {name: np.abs(y - model(x)) for name, (x, y) in samples.items()}
plain, shifted = (lal.limit(values, 0.05) for values in losses.values())
table(
    ["limit at alpha = 0.05", "one sample", "median of 1,000", "paper"],
    ["no shift", f"{plain[0]:.2f}", f"{np.median(plain):.2f}", ""],
    ["shifted", f"{shifted[0]:.2f}", f"{np.median(shifted):.2f}", ""],
    ["ratio", f"{shifted[0] / plain[0]:.2f}", f"{np.median(shifted / plain):.2f}", "nearly 2"],
)

left, right = panels(2)
for name, (x, y) in samples.items():
    left.scatter(x[0], y[0], s=15, label=name)
grid = np.linspace(*left.get_xlim())
left.plot(grid, model(grid), "k", label="quadratic fit")
left.set(xlabel="x", ylabel="y")
left.legend()
lal.plot.curve({name: lal.curve(values[0]) for name, values in losses.items()}, ax=right).set(
    xlabel="absolute error"
)
save(arguments)
