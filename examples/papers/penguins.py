"""A classifier's errors on fair and on adversarial samples: Hult et al., section 4.3 and Figure 5."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

import lal_jax as lal
from _helpers import load, options, panels, save, table

arguments = options(__doc__)
rng = np.random.default_rng(0)
penguins = load("penguins").dropna().sample(frac=1, random_state=0)  # the paper's 333 complete records
species = pd.factorize(penguins.pop("species"))[0]
x = pd.get_dummies(penguins).to_numpy(float)
x = (x - x[:150].mean(axis=0)) / x[:150].std(axis=0)

model = GridSearchCV(LogisticRegression(), {"C": np.logspace(-2, 2, 9)}).fit(x[:150], species[:150])
held_out = 1 - model.predict_proba(x[150:])[np.arange(183), species[150:]]
fair = rng.choice(held_out, 50, replace=False)
adversarial = rng.choice(held_out, 50, replace=False, p=held_out / held_out.sum())

table(
    ["limit on the misclassification probability", "fair", "adversarial", "paper"],
    *[
        [
            f"alpha = {alpha}",
            *(f"{lal.limit(x, alpha, upper=1):.3f}" for x in (fair, adversarial)),
            "adversarial is larger",
        ]
        for alpha in (0.5, 0.2, 0.1, 0.05)
    ],
)
curves = {"fair": lal.curve(fair, upper=1), "adversarial": lal.curve(adversarial, upper=1)}
lal.plot.curve(curves, log=True, ax=panels()).set(xlabel="probability given to the wrong species")
save(arguments)
