"""Sets of digits that hold the right one, and a band on the tail of a bounded loss."""

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression

import lal_jax as lal
from _mlp import digits
from _report import options, panels, save, table

arguments = options(__doc__)
training, (images, labels), (new_images, new_labels) = digits(100, 1000)
model = LogisticRegression(max_iter=500).fit(*training)
p, new_p, key = model.predict_proba(images), model.predict_proba(new_images), jax.random.key(0)

rows = []
for name, choices in {
    "LAC": {},
    "LAC, for each class": {"by_class": True},
    "LAC, for 95% of the next 500": {"beta": 0.95, "m": 500},
    "APS": {"method": "aps", "key": key},
    "RAPS": {"method": "raps", "penalty": 0.1, "key": key},
}.items():
    sets = lal.conformal.fit_label_sets(labels, p, 0.05, **choices).predict(new_p, key=choices.get("key"))
    summary = lal.conformal.summarize(new_labels, sets)
    rows.append([name, f"{summary.coverage:.1%}", f"{summary.size:.2f}"])
table(["alpha = 0.05", "covered", "labels in a set"], *rows)

losses, new_losses = (
    lal.scores.brier_categorical(labels, p),
    np.sort(lal.scores.brier_categorical(new_labels, new_p)),
)
betas = [0.0, 0.5, 0.9]
table(
    ["Mean Brier score of the worst", *(f"{1 - beta:.0%}" for beta in betas)],
    ["95% limit", *(f"{x:.3f}" for x in lal.cvar_limit(losses, 0.05, beta=betas, upper=2.0))],
    ["new digits", *(f"{new_losses[int(beta * len(new_losses)) :].mean():.3f}" for beta in betas)],
)
lal.plot.band(losses, 0.05, beta_range=(0.5, 1.0), upper=2.0, ax=panels()).set(ylabel="Brier score")
save(arguments)
