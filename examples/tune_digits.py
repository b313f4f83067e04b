"""Search rates, decays, widths and optimisers on the digits. After Ctrl-C, a rerun does the rest."""

import jax
import numpy as np
import optax
from flax.training.train_state import TrainState

import lal_jax as lal
from _mlp import MLP, digits
from _report import options, panels, save

arguments = options(__doc__)
training, held_out = digits(900)
STEPS = 200 if arguments.quick else 2000


def init(point):
    model, rate = MLP(point["widths"]), optax.cosine_decay_schedule(point["rate"], STEPS)
    descent = optax.adam(rate) if point["optimizer"] == "adam" else optax.sgd(rate, point["momentum"])
    optimizer = optax.chain(optax.add_decayed_weights(point["decay"]), descent)
    params = model.init(jax.random.key(0), training[0][:1])
    return TrainState.create(apply_fn=model.losses, params=params, tx=optimizer)


def step(point, state, batch):
    grads = jax.grad(lambda params: state.apply_fn(params, *batch).mean())(state.params)
    return state.apply_gradients(grads=grads)


def losses(point, state):
    return state.apply_fn(state.params, *held_out)


widths = [(16,)] if arguments.quick else [(16,), (64,), (32, 32)]
both = {"widths": widths, "decay": [1e-5, 1e-4, 1e-3, 1e-2]}
grid = lal.join(
    lal.grid(optimizer=["adam"], rate=[1e-3, 1e-2, 1e-1], **both),
    lal.grid(optimizer=["sgd"], rate=[0.03, 0.1, 0.3], momentum=[0.5, 0.9], **both),
)
rows = np.random.default_rng(0).integers(900, size=(STEPS, 100))
batches = ([np.asarray(part)[own] for part in training] for own in rows)
folder = arguments.output / f"tune_digits_{STEPS}_steps"

settings = {"n_steps": STEPS, "beta": 0.9, "m": 200, "progress": True, "checkpoint": folder}
best = lal.tune(init, step, losses, grid, batches, 0.05, **settings)
print(best.table().sort_values(["steps", "score"], ascending=[False, True]).head(8).to_string())
print(f"\nThe winner among {len(best.steps)} models is {best.point}.")
print(f"With 95% confidence, 90% of its next 200 losses stay under {best.limit:.3f}.")
lal.plot.tuning(best, ax=panels())
save(arguments)
