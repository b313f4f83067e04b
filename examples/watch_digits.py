"""A digit classifier whose inputs slowly grow noisy: a limit that follows its losses, and three alarms."""

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression

import lal_jax as lal
from _mlp import digits
from _report import options, panels, save

arguments = options(__doc__)
QUIET, STEPS, rng, key = 2000, 4000, np.random.default_rng(0), jax.random.key(0)
training, pool = digits(900)
model = LogisticRegression(max_iter=500).fit(*training)


def scored(noise):
    """The cross-entropy and the error on a random digit, for each level of noise."""
    drawn = rng.integers(len(pool[1]), size=len(noise))
    images, labels = (np.asarray(part)[drawn] for part in pool)
    logits = model.decision_function(images + noise[:, None] * rng.normal(size=images.shape))
    return lal.scores.log_categorical(labels, logits), lal.scores.zero_one(labels, logits)


held_out_errors = scored(np.zeros(1000))[1]
losses, errors = scored(np.maximum(np.arange(STEPS) - QUIET, 0) / 2500)
alarms = {
    "any drift": lal.online.detect_drift(key, losses, 0.01, bets="all"),
    "a recent change": lal.online.detect_change(key, losses, mean_time=1e6, bets="all"),
    "5 points more errors": lal.online.detect_risk(
        errors, 0.01, baseline=held_out_errors, tolerance=0.05, upper=1
    ),
}
print(f"The noise starts to grow after {QUIET:,} digits.")
left, right = panels(2)
for name, result in alarms.items():
    print(f"The alarm for {name}:", f"after {result.alarm.argmax() + 1:,}" if result.alarm[-1] else "never")
    lal.plot.evidence(result, label=name, ax=right).set(xlabel="digits seen", ylim=(-5, 12))
lal.plot.stream(losses, lal.online.track(losses, 0.1), ax=left).set(
    xlabel="digits seen", ylabel="cross-entropy"
)
save(arguments)
