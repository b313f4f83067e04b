"""Sweep a classifier's weight decay, pick the best, state its guaranteed limit, and check the guarantee."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from _mlp import MLP, digits, train
from _report import options, panels, save

arguments = options(__doc__)
ALPHA, BETA, M = 0.05, 0.9, 200
CORRECTION = "tail_mean"  # allows for the pick at little cost, since the digits are iid
model, (training, held_out) = MLP((64,)), digits(900)


def held_out_losses(point, training, held_out):
    params = train(model, jax.random.key(0), point["weight_decay"], training, epochs=40, batch_size=100)
    return model.losses(params, *held_out)


grid = lal.grid(weight_decay=np.logspace(-6, -1.5, 10))
losses = lal.sweep(held_out_losses, grid, training, held_out)  # (10 models, 897 images)
best = lal.select(losses, ALPHA, beta=BETA, m=M, by="quantile", correction=CORRECTION)

decay, n = grid["weight_decay"][best.index], losses.shape[1]
print(f"Of {len(losses)} models, the one with weight decay {decay:.1e} is the best.")
print(f"Its mean cross-entropy on {n} held-out digits is {losses[best.index].mean():.3f}.")
print(f"With {1 - ALPHA:.0%} confidence, {BETA:.0%} of its next {M} losses stay under {best.limit:.3f}.")
print(f"So on those digits it gives the right label a probability of at least {jnp.exp(-best.limit):.0%}.")


def covered(key, losses):
    """Draw a past and a future from the held-out digits, with replacement so that they are iid."""
    future, past = jnp.split(jax.random.choice(key, losses, (M + n,), axis=1), [M], axis=1)
    pick = lal.select(past, ALPHA, beta=BETA, m=M, by="quantile", correction=CORRECTION)
    return jnp.sum(future[pick.index] <= pick.limit) >= round(BETA * M)


check = lal.check_coverage(jax.random.key(1), covered, 2000, losses, target=1 - ALPHA)
verdict = "consistent with" if check.consistent else "below"
print(f"The claim held in {check.coverage:.1%} of 2,000 random draws, {verdict} the promise.")

left, right = panels(2)
lal.plot.sweep(grid["weight_decay"], best, ax=left)
left.set(xlabel="weight decay", ylabel=f"limit for {BETA:.0%} of the next {M} losses", title="Ten models")
left.set(yscale="log")
picked = np.asarray(losses[best.index])
right.hist(picked.clip(1e-6), np.geomspace(1e-6, 20, 40), color="0.7")
right.axvline(picked.mean(), color="black", linestyle="--", linewidth=1, label=f"mean: {picked.mean():.3f}")
right.axvline(best.limit, color="red", label=f"limit: {best.limit:.3f}")
right.set(xlabel="cross-entropy", xscale="log", ylabel="held-out digits", title="The pick's losses")
right.legend(fontsize="small")
save(arguments)
