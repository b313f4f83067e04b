"""Are the models that `tune` keeps as good as Optuna's, for as many steps of training?

Run as `PYTHONPATH=examples python -m benchmarks.tuning_quality`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optuna
from scipy import stats
from sklearn.datasets import load_digits

import lal_jax as lal
from _datasets import load
from benchmarks.tuning import BATCH, cnn_functions, functions, mnist, row_of

RATES, PATIENCE = (1e-4, 1e-1), 8


def housing():
    table = stats.zscore(np.asarray(load("california_housing"), float))
    return table[:, :-1], table[:, -1]


def digits():
    x, y = load_digits(return_X_y=True)
    return x / 16, y


# The data, the three functions from held-out data, the sizes of the three parts, the steps, and `every`.
PROBLEMS = {
    "MLP, 200 housing rows": (housing, functools.partial(functions, 8, 1, 3000), (200, 1000, 5000), 3000, 25),
    "MLP, digits": (digits, functools.partial(functions, 64, 10, 1024), (700, 500, 597), 1024, 32),
    "CNN, 1,000 MNIST images": (mnist, cnn_functions, (1000, 1000, 3000), 480, 20),
}


def by_optuna(jitted, point, training, held_out, rows, every, budget, seed):
    """Its default sampler, with halving and early stopping. All the held-out examples choose."""
    init, step, losses_fn = jitted
    spent, best = 0, (np.inf, None)

    def objective(trial):
        nonlocal spent, best
        own = point | {"rate": np.float32(trial.suggest_float("rate", *RATES, log=True))}
        state, scores = init(own), []
        for start in range(0, len(rows), every):
            for batch in rows[start : start + every]:
                state = step(own, state, training, batch)
            spent += every
            scores.append(float(losses_fn(own, state, held_out).mean()))
            best = min(best, (scores[-1], state), key=lambda pair: pair[0])
            trial.report(min(scores), start + every)
            if spent >= budget:
                trial.study.stop()
            if spent >= budget or len(scores) - 1 - np.argmin(scores) >= PATIENCE:
                break
            if trial.should_prune():
                raise optuna.TrialPruned
        return min(scores)

    pruner = optuna.pruners.SuccessiveHalvingPruner(min_resource=len(rows) // 8, reduction_factor=4)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed), pruner=pruner).optimize(objective)
    return best[1]


def compare(data, functions_of, sizes, n_steps, every):
    """For each seed, the test loss of each side's model."""
    (x, y), static = data(), {"width": 8}
    init, step, _ = functions_of((jnp.asarray(x[:1]), None))
    jitted = (
        jax.jit(lambda point: init(point | static)),
        jax.jit(lambda point, state, data, rows: step(point | static, state, [part[rows] for part in data])),
        jax.jit(lambda point, state, data: functions_of(data)[2](point | static, state)),
    )
    for seed in range(10):
        rng = np.random.default_rng(seed)
        parts = np.split(rng.permutation(len(y)), np.cumsum(sizes))[:3]
        training, held_out, test = ((jnp.asarray(x[part]), jnp.asarray(y[part])) for part in parts)
        rows, point = rng.integers(sizes[0], size=(n_steps, BATCH)), {"decay": 1e-4, "seed": seed}
        grid = lal.grid(rate=np.geomspace(*RATES, 8), decay=[1e-4], seed=[seed], width=lal.static([8]))
        batches = ([np.asarray(part)[own] for part in training] for own in rows)
        options = {"n_steps": n_steps, "by": "mean", "every": every, "patience": PATIENCE}
        best = lal.tune(*functions_of(held_out), grid, batches, 0.1, **options)
        theirs = by_optuna(jitted, point, training, held_out, rows, every, best.steps.sum(), seed)
        yield [float(jitted[2](point, state, test).mean()) for state in (best.state, theirs)]


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print("| Model | `tune` | Optuna | Difference | Between seeds |\n| --- | ---: | ---: | ---: | ---: |")
    for name, problem in PROBLEMS.items():
        ours, theirs = np.transpose(list(compare(*problem)))
        difference = f"{np.mean(ours - theirs):.3f} ± {stats.sem(ours - theirs):.3f}"
        print(
            row_of(
                name, f"{ours.mean():.3f}", f"{theirs.mean():.3f}", difference, f"{theirs.std(ddof=1):.3f}"
            ),
            flush=True,
        )
