"""Watch a Linen model's limit during training, stop early, and keep the best parameters."""

import jax
import optax
from flax.training.train_state import TrainState

import lal_jax as lal
from _mlp import MLP, digits
from _report import options, panels, save

arguments = options(__doc__)
model, (training, held_out) = MLP((64,)), digits(900)

monitor = lal.training.monitor(
    lambda params: model.losses(params, *held_out),
    0.05,
    beta=0.95,
    m=1000,
    every=20,
    max_evaluations=50,
    patience=5,
)
params = model.init(jax.random.key(0), training[0])
state = TrainState.create(apply_fn=model.apply, params=params, tx=optax.chain(optax.adam(0.01), monitor))


@jax.jit
def train_step(state, batch):
    return state.apply_gradients(
        grads=jax.grad(lambda params: model.losses(params, *batch).mean())(state.params)
    )


while not (report := lal.training.report(state)).should_stop:
    for _ in range(20):
        state = train_step(state, training)

print(f"Stopped after {state.step} steps; step {report.best_step} was the best.")
print(f"With 95% confidence, 95% of its next 1,000 losses stay under {report.best_limit:.3f}.")
lal.plot.history(report, ax=panels())
save(arguments)
