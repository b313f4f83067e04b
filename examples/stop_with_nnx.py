"""Report an NNX model's limit beside its mean loss, and let a monitor keep the best parameters."""

import optax
from flax import nnx

import lal_jax as lal
from _mlp import digits
from _report import options, panels, save

arguments = options(__doc__)
training, (images, labels) = digits(900)
rngs = nnx.Rngs(0)
model = nnx.Sequential(nnx.Linear(64, 64, rngs=rngs), nnx.relu, nnx.Linear(64, 10, rngs=rngs))
graph = nnx.graphdef(model)


def losses(model, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(model(images), labels)


monitor = lal.training.monitor(
    lambda params: losses(nnx.merge(graph, params), images, labels),
    0.05,
    beta=0.9,
    m=1000,
    every=20,
    max_evaluations=10,
    by="mean",
)
optimizer = nnx.Optimizer(model, optax.chain(optax.adam(0.01), monitor), wrt=nnx.Param)
metrics = nnx.MultiMetric(mean=nnx.metrics.Average(), limit=lal.training.LimitMetric(len(labels), 0.05))


@nnx.jit
def train_step(model, optimizer, batch):
    optimizer.update(model, nnx.grad(lambda model: losses(model, *batch).mean())(model))


@nnx.jit
def eval_step(model, metrics, batch):
    metrics.update(values=losses(model, *batch))


for step in range(1, 201):
    train_step(model, optimizer, training)
    if step % 50 == 0:
        metrics.reset()
        for start in range(0, len(labels), 256):
            eval_step(model, metrics, (images[start : start + 256], labels[start : start + 256]))
        print(
            "step {}: mean loss {mean:.3f}, 95% limit on the next loss {limit:.3f}".format(
                step, **metrics.compute()
            )
        )

report = lal.training.report(optimizer)
nnx.update(model, report.best_params)
print(f"Restored step {report.best_step}. Allowing for that choice, 90% of its next 1,000 losses")
print(f"stay under {report.best_limit:.3f}, with 95% confidence.")
lal.plot.history(report, ax=panels())
save(arguments)
