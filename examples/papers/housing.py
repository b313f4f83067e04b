"""How the number of future losses shapes the curve: Hult et al., section 4.1 and Figures 1 and 2."""

import math

import numpy as np
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lal_jax as lal
from _helpers import load, options, panels, save, table

arguments = options(__doc__)
blocks = load("california_housing").sample(frac=1, random_state=0)
price = blocks.pop("median_house_value").to_numpy()
totals = ["total_rooms", "total_bedrooms", "population", "households"]
blocks[totals] = np.log(blocks[totals])
train, calibration = slice(15_000), slice(15_000, 15_150)

features = RBFSampler(n_components=100 if arguments.quick else 800, random_state=0)
candidates = {"rbfsampler__gamma": [0.05, 0.2], "ridge__alpha": [0.001, 0.03]}
model = GridSearchCV(make_pipeline(StandardScaler(), features, Ridge()), candidates, cv=5)
model.fit(blocks[train], np.log(price[train]))
losses = np.abs(price[calibration] - np.exp(model.predict(blocks[calibration]))) / 1000

paper = [
    (100, 0.5, 0.2, 25),
    (100, 0.75, 0.2, 48),
    (1, 1.0, 0.1, 80),
    (30, 0.8, 0.1, 70),
    (math.inf, 0.8, 0.1, 60),
]
table(
    ["absolute error, $1,000", "ours", "paper"],
    ["mean", f"{losses.mean():.0f}", 35],
    *[
        [
            f"limit: m={m}, beta={beta}, alpha={alpha}",
            f"{lal.limit(losses, alpha, beta=beta, m=m):.0f}",
            theirs,
        ]
        for m, beta, alpha, theirs in paper
    ],
)

for ax, m in zip(panels(3, width=4), [1, 30, math.inf], strict=True):
    betas = [1.0] if m == 1 else [0.5, 0.8, 0.95]
    lal.plot.curve(
        lal.curve(losses, beta=betas, m=m), labels=[f"beta = {b}" for b in betas], histogram=True, ax=ax
    )
    ax.set(title=f"m = {m}", xlabel="absolute error, $1,000")
save(arguments)
