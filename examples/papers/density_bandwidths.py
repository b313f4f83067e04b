"""Every bandwidth gives a valid set, but not a small one: Lei, Robins and Wasserman, Figure 1."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import lal_jax as lal
from _helpers import options, save, table

arguments = options(__doc__)
rng = np.random.default_rng(0)
points = rng.normal(size=20) + rng.choice([-5, 5], 20)  # the paper does not give its two components

bandwidths = np.geomspace(0.1, 10, 21)
volumes = jax.vmap(lambda h: lal.density.fit(points, h).volume(0.05))(bandwidths)
best = int(np.argmin(volumes))
notes = {0: "too rough", 10: "", 20: "too smooth"} | {best: "smallest"}
table(
    ["bandwidth", "length", "paper"],
    *[[f"{bandwidths[i]:.2g}", f"{volumes[i]:.1f}", notes[i]] for i in sorted(notes)],
)
print("Choosing on the same points voids the guarantee; lal.density.tune keeps it.")

first, *others, by_bandwidth, last = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")[1].flat
first.hist(points, 14)
first.set(xlabel="value", ylabel="points", title="Data")
for ax, index in zip([*others, last], [0, 10, 20, best], strict=True):
    lal.plot.sets(lal.density.fit(points, bandwidths[index]), 0.05, ax=ax)
    ax.set_title(f"Bandwidth {bandwidths[index]:.2g}")
lal.plot.sweep(bandwidths, volumes, ax=by_bandwidth).set(xlabel="bandwidth", ylabel="length of the 95% set")
save(arguments)
