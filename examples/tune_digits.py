"""Search rates, decays, widths and optimisers with three seeds. After Ctrl-C, a rerun does the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lal_jax as lal
from _mlp import MLP, digits
from _report import options, panels, save

arguments = options(__doc__)
training, held_out = digits(900)
STEPS = 20 if arguments.quick else 400


def held_out_losses(point, training, held_out):
    model = MLP(point["widths"], point["activation"])
    optimizer = optax.chain(
        optax.add_decayed_weights(point["decay"]), getattr(optax, point["optimizer"])(point["rate"])
    )

    def step(state, key):
        params, moments = state
        batch = [jax.random.choice(key, part, (100,)) for part in training]
        grads = jax.grad(lambda params: model.losses(params, *batch).mean())(params)
        updates, moments = optimizer.update(grads, moments, params)
        return (optax.apply_updates(params, updates), moments), None

    init_key, batch_key = jax.random.split(jax.random.key(point["seed"]))
    params = model.init(init_key, training[0][:1])
    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), jax.random.split(batch_key, STEPS))
    return model.losses(params, *held_out)


grid = lal.grid(
    widths=[(16,)] if arguments.quick else [(16,), (64,), (32, 32)],
    activation=[jax.nn.relu] if arguments.quick else [jax.nn.relu, jnp.tanh],
    optimizer=["adam", "sgd"],
    rate=np.logspace(-3, 0, 4),
    decay=[1e-5, 1e-4, 1e-3, 1e-2],
    seed=range(3),
)
folder = arguments.output / f"tune_digits_{STEPS}_steps"
try:
    losses = lal.sweep(held_out_losses, grid, training, held_out, progress=True, checkpoint=folder)
except KeyboardInterrupt:
    raise SystemExit(f"Stopped. The finished work is in {folder}; run again to do the rest.") from None

# The model that is deployed is one seed's, so every seed counts as a candidate.
best = lal.select(losses, 0.05, beta=0.9, m=200, by="quantile", correction="tail_mean")
results = lal.table(grid, limit=best.limits, mean_loss=losses.mean(axis=1))
settings = [name for name in grid if name != "seed"]
print(results.groupby(settings)["limit"].agg(["median", "max"]).nsmallest(5, "median").to_string())
print(f"\nThe pick among {len(results)} models:\n{results.iloc[int(best.index)].to_string()}")
print(f"With 95% confidence, 90% of its next 200 losses stay under {best.limit:.3f}.")

left, right = panels(2)
lal.plot.sweep(grid, best, by=("rate", "decay"), ax=left)
lal.plot.sweep(grid, best, by="widths", ax=right).set(yscale="log")
save(arguments)
