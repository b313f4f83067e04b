"""Flag malignant cases with a set built from benign ones: Lei, Robins and Wasserman, Table 4 and Figure 4."""

import jax
import jax.numpy as jnp
from sklearn.decomposition import PCA

import lal_jax as lal
from _helpers import load, options, panels, save, table

arguments = options(__doc__)
SETS = ["conformal", "inner", "outer"]
cases = load("breast_cancer_wisconsin")
is_benign = cases.pop("class").to_numpy() == 2
components = jnp.asarray(PCA(2).fit_transform(cases.fillna(cases.median())))
benign, malignant = components[is_benign], components[~is_benign]


def split_and_fit(key):
    held_out, points = jnp.split(jax.random.permutation(key, benign), [100])
    return held_out, lal.density.fit(points, 0.8)


def coverages(key):
    held_out, model = split_and_fit(key)
    return jnp.array(
        [[model.contains(y, 0.05, which).mean() for which in SETS] for y in (held_out, malignant)]
    )


ours = lal.monte_carlo(jax.random.key(0), coverages, 100).mean
table(
    ["Share inside the 95% set", *SETS],
    ["benign, held out", *(f"{x:.4f}" for x in ours[0])],
    ["  paper", 0.9514, 0.9488, 0.9534],
    ["malignant", *(f"{x:.4f}" for x in ours[1])],
    ["  paper", 0.0141, 0.0044, "0.0420"],
)

ax = lal.plot.sets(split_and_fit(jax.random.key(0))[1], 0.05, SETS, ax=panels(width=7))
ax.plot(*malignant.T, "x", color="gray", markersize=3, label="malignant")
ax.set(xlabel="first principal component", ylabel="second principal component")
ax.legend(fontsize="small")
save(arguments)
