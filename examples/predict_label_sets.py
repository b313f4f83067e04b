"""Sets of digits that hold the right one, and a band on the tail of a bounded loss."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LogisticRegression

import lal_jax as lal
from _mlp import digits
from _report import options, save, table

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

left, right = plt.figure(figsize=(11, 4.2), layout="constrained").subfigures(1, 2)
sets = np.asarray(lal.conformal.fit_label_sets(labels, p, 0.05).predict(new_p))
shown = np.argsort(sets.sum(axis=1), kind="stable")[np.r_[:3, 300:303, -60:0:10]]  # from the surest down
for ax, i in zip(left.subplots(3, 4).flat, shown, strict=True):
    ax.imshow(new_images[i].reshape(8, 8), cmap="gray_r")
    members = ", ".join(map(str, np.flatnonzero(sets[i])))
    ax.set_title(f"{{{members}}}", color="black" if sets[i, new_labels[i]] else "C3")
    ax.set(xticks=[], yticks=[], xlabel=f"a {new_labels[i]}")
left.suptitle("95% label sets; red ones miss")
lal.plot.band(losses, 0.05, beta_range=(0.5, 1.0), upper=2.0, ax=right.subplots()).set(ylabel="Brier score")
save(arguments)
