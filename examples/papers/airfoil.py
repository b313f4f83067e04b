"""Three losses show which way a regression errs: Hult et al., section 4.4 and Figure 6."""

import numpy as np

import lal_jax as lal
from _helpers import load_airfoil, options, panels, save, shift_weights, spline_model, table

arguments = options(__doc__)
x, y = load_airfoil()
weights = shift_weights(x)
calibration = np.random.default_rng(0).choice(len(y), 100, replace=False, p=weights / weights.sum())
model = spline_model(np.delete(x, calibration, axis=0), np.delete(y, calibration))

error = model.predict(x[calibration]) - y[calibration]
losses = {"overshoot": np.maximum(error, 0), "undershoot": np.maximum(-error, 0), "absolute": np.abs(error)}
table(
    ["limit, dB", *losses, "paper"],
    *[
        [
            f"alpha = {alpha}",
            *(f"{lal.limit(values, alpha):.1f}" for values in losses.values()),
            "overshoot > undershoot",
        ]
        for alpha in (0.08, 0.05, 0.02)
    ],
)
lal.plot.curve({name: lal.curve(values) for name, values in losses.items()}, ax=panels()).set(
    xlabel="loss, dB"
)
save(arguments)
