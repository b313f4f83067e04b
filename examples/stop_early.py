"""Train a CNN until it stops improving, resume once from a checkpoint, and restore the best model."""

import tempfile

import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import nnx

import lal_jax as lal
from _cnn import CNN, losses_of, pictures
from _report import options, panels, save

arguments = options(__doc__)
(images, labels), held_out, fresh = pictures(400, 700)
EPOCHS = 6 if arguments.quick else 100


@nnx.jit
def train_step(model, optimizer, images, labels):
    optimizer.update(model, nnx.grad(lambda model: losses_of(model, images, labels).mean())(model))


@nnx.jit
def evaluate(model, images, labels):
    return losses_of(nnx.view(model, deterministic=True, use_running_average=True), images, labels)


def train(manager, stop_after):
    """Start or resume. The tracker is saved beside the model and the optimizer."""
    model = CNN(nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, optax.adam(0.02), wrt=nnx.Param)
    tracker = lal.watch(nnx.state(model), 0.1, patience=10)
    done = manager.latest_step() or 0
    if done:
        target = {"training": nnx.state((model, optimizer)), "tracker": tracker}
        restored = manager.restore(done, args=ocp.args.StandardRestore(target))
        nnx.update((model, optimizer), restored["training"])
        tracker = restored["tracker"]
        print(f"Resumed after epoch {done}.")

    for epoch in range(done + 1, stop_after + 1):
        if tracker.should_stop:
            break
        for rows in np.random.default_rng(epoch).permutation(len(labels)).reshape(-1, 50):
            train_step(model, optimizer, images[rows], labels[rows])
        tracker = tracker.update(evaluate(model, *held_out), nnx.state(model), step=epoch)
        print("epoch {step}: score {score:.3f}, limit {limit:.3f}".format(**lal.training.latest(tracker)))
        state = {"training": nnx.state((model, optimizer)), "tracker": tracker}
        manager.save(epoch, args=ocp.args.StandardSave(state))
    manager.wait_until_finished()
    return model, tracker


keep_one = ocp.CheckpointManagerOptions(max_to_keep=1)
with tempfile.TemporaryDirectory() as folder, ocp.CheckpointManager(folder, options=keep_one) as manager:
    train(manager, stop_after=3)  # as if it had been interrupted
    model, tracker = train(manager, stop_after=EPOCHS)

report = lal.training.report(tracker)
nnx.update(model, report.best_params)
print(f"Restored epoch {report.best_step}.")
print(f"With 90% confidence, its next loss stays under {report.best_limit:.3f}.")
print(f"Of {len(fresh[1])} fresh digits, {np.mean(evaluate(model, *fresh) <= report.best_limit):.1%} did.")
lal.plot.history(report, ax=panels()).set(xlabel="epoch", yscale="log")
save(arguments)
