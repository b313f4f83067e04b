"""Watch a Linen model with batch norm from inside its optimizer, stop early, and keep the best variables."""

import jax
import optax
from flax import linen as nn

import lal_jax as lal
from _mlp import digits
from _report import options, panels, save


class Classifier(nn.Module):
    @nn.compact
    def __call__(self, images, labels, train):
        hidden = nn.relu(nn.BatchNorm(use_running_average=not train, momentum=0.9)(nn.Dense(64)(images)))
        return optax.softmax_cross_entropy_with_integer_labels(nn.Dense(10)(hidden), labels)


arguments = options(__doc__)
model, (training, held_out) = Classifier(), digits(900)
variables = model.init(jax.random.key(0), *training, train=False)
params, batch_stats = variables["params"], variables["batch_stats"]


def held_out_losses(params, batch_stats, held_out):
    return model.apply({"params": params, "batch_stats": batch_stats}, *held_out, train=False)


monitor = lal.training.monitor(
    held_out_losses,
    0.05,
    beta=0.95,
    m=1000,
    every=20,
    max_evaluations=50,
    patience=5,
    by="mean",
    model_state=batch_stats,
)
optimizer = optax.chain(optax.adam(0.01), monitor)


@jax.jit
def train_step(params, batch_stats, state, batch, held_out):
    def mean_loss(params):
        variables = {"params": params, "batch_stats": batch_stats}
        losses, changed = model.apply(variables, *batch, train=True, mutable="batch_stats")
        return losses.mean(), changed["batch_stats"]

    grads, batch_stats = jax.grad(mean_loss, has_aux=True)(params)
    updates, state = optimizer.update(grads, state, params, model_state=batch_stats, held_out=held_out)
    return optax.apply_updates(params, updates), batch_stats, state


state = optimizer.init(params)
while not lal.training.latest(state)["should_stop"]:
    for _ in range(20):
        params, batch_stats, state = train_step(params, batch_stats, state, training, held_out)

report = lal.training.report(state)
params, batch_stats = report.best_params
print(f"Stopped after {report.steps.max()} steps; step {report.best_step} was the best.")
print(f"With 95% confidence, 95% of its next 1,000 losses stay under {report.best_limit:.3f}.")
lal.plot.history(report, ax=panels())
save(arguments)
