"""Train on three data sets, stop by each rule, and print how good the kept models are, as a Markdown table.

python -m benchmarks.picks [seeds]
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import lal_jax as lal

EPOCHS, PATIENCE, ALPHA = 100, 10, 0.1
# Each has its loader, the number of outputs, and the share of the data that is held out.
DATA = {
    "Digits, accuracy": (datasets.load_digits, 10, 0.5),
    "Breast cancer, accuracy": (datasets.load_breast_cancer, 2, 0.3),
    "Diabetes, squared error": (datasets.load_diabetes, 1, 0.35),
}
RULES = {
    '`by="mean"`, `"tail_mean"`': {"by": "mean", "correction": "tail_mean"},
    '`by="mean"`, `"split"`': {"by": "mean", "correction": "split"},
    '`by="quantile"`, `"tail_mean"`': {"by": "quantile", "correction": "tail_mean"},
    '`by="limit"`, `"tail_mean"`, alpha 0.05': {"correction": "tail_mean", "alpha": 0.05},
    "The defaults, 15 evaluations, patience 3": {"max_evaluations": 15, "patience": 3},
    "The defaults, 50 evaluations, patience 3": {"max_evaluations": 50, "patience": 3},
}


def outputs_of(params, x):
    return jax.nn.relu(x @ params["hidden"] + params["bias"]) @ params["last"]


def losses_of(params, x, y):
    outputs = outputs_of(params, x)
    if outputs.shape[1] == 1:
        return (outputs[:, 0] - y) ** 2
    return optax.softmax_cross_entropy_with_integer_labels(outputs, y)


@jax.jit(static_argnames="width")
def train(key, training, held_out, test, width):
    """Each epoch's held-out losses, and each epoch's score for every test example."""
    (x, y), optimizer, keys = training, optax.adam(0.01), jax.random.split(key, 3)
    draw = jax.nn.initializers.lecun_normal()
    params = {
        "hidden": draw(keys[0], (x.shape[1], 64)),
        "bias": jnp.zeros(64),
        "last": draw(keys[1], (64, width)),
    }

    def step(state, rows):
        grads = jax.grad(lambda params: losses_of(params, x[rows], y[rows]).mean())(state[0])
        updates, moments = optimizer.update(grads, state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    def epoch(state, key):
        state = jax.lax.scan(
            step, state, jax.random.permutation(key, len(x))[: len(x) // 32 * 32].reshape(-1, 32)
        )[0]
        scores = (
            losses_of(state[0], *test) if width == 1 else outputs_of(state[0], test[0]).argmax(1) == test[1]
        )
        return state, (losses_of(state[0], *held_out), scores.mean())

    return jax.lax.scan(epoch, (params, optimizer.init(params)), jax.random.split(keys[2], EPOCHS))[1]


def run(name, seed):
    load, width, share = DATA[name]
    x, y = load(return_X_y=True)
    rows = np.split(
        np.random.default_rng(seed).permutation(len(y)), [int(share * len(y)), int((share + 0.2) * len(y))]
    )
    x = np.float32(x / 16 if width == 10 else (x - x[rows[2]].mean(0)) / x[rows[2]].std(0))
    y = np.float32((y - y.mean()) / y.std()) if width == 1 else y
    held_out, test, training = ((x[part], y[part]) for part in rows)
    return map(np.asarray, train(jax.random.key(seed), training, held_out, test, width))


def plain_stopping(losses):
    means, best = losses.mean(axis=1), 0
    for epoch in range(EPOCHS):
        best = epoch if means[epoch] < means[best] else best
        if epoch - best >= PATIENCE:
            break
    return best


def tracked(losses, **options):
    """The kept epoch, whether its limit is finite, and whether the report calls the pick poor."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        tracker = lal.training.Tracker.start(
            0, **{"alpha": ALPHA, "max_evaluations": EPOCHS, "patience": PATIENCE, **options}
        )
        for epoch in range(EPOCHS):
            if not tracker.should_stop:
                tracker = tracker.update(losses[epoch], epoch)
        best = lal.training.report(tracker)
    return int(best.best_params), np.isfinite(best.best_limit), any("by=" in str(w.message) for w in caught)


def main(seeds):
    table = {rule: [] for rule in ("Plain stopping on the mean loss", *RULES)}
    warned = {"good": [], "middling": [], "bad": []}
    for name, (_, width, _) in DATA.items():
        runs = [tuple(run(name, seed)) for seed in range(seeds)]
        plain = np.array([scores[plain_stopping(losses)] for losses, scores in runs])
        form = ".3f" if width == 1 else ".1%"
        table["Plain stopping on the mean loss"].append(
            f"{plain.mean():{form}} +- {plain.std(ddof=1) / seeds**0.5:{form}}"
        )
        for rule, options in RULES.items():
            epochs, finite, warns = zip(*(tracked(losses, **options) for losses, _ in runs), strict=True)
            kept = np.array([scores[epoch] for (_, scores), epoch in zip(runs, epochs, strict=True)])
            table[rule].append(f"{kept.mean():{form}}" + ("" if all(finite) else ", no finite limit"))
            # Points of accuracy lost, or a fifth of the percentage by which the squared error rose.
            lost = 20 * (kept / plain - 1) if width == 1 else 100 * (plain - kept)
            for points, warn in zip(lost, warns, strict=True) if "by" not in options else ():
                warned["good" if points <= 1 else "bad" if points >= 5 else "middling"].append(warn)
    print(f"lal_jax {lal.__version__}\n\n| Rule | {' | '.join(DATA)} |\n| --- | ---: | ---: | ---: |")
    for rule, cells in table.items():
        print(f"| {rule} | {' | '.join(cells)} |")
    for kind, warns in warned.items():
        print(f"Warned of {sum(warns)} of {len(warns)} {kind} picks.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
