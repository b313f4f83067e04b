"""What pruning saves, what it costs the limit, and `tune` beside Optuna. Each prints a Markdown table.

python -m benchmarks.tuning speed | limits | optuna | cnn
"""

import functools
import sys
import time
import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import lal_jax as lal

ALPHA, BETA, M, BATCH = 0.05, 0.9, 200, 64


def functions(inputs, outputs, n_steps, held_out, hidden=64):
    """An MLP with one hidden layer, under AdamW with a cosine schedule."""

    def optimizer(point):
        return optax.adamw(optax.cosine_decay_schedule(point["rate"], n_steps), weight_decay=point["decay"])

    def losses_of(params, x, y):
        (first, bias), (last, offset) = params
        guess = jax.nn.relu(x @ first + bias) @ last + offset
        return (
            optax.softmax_cross_entropy_with_integer_labels(guess, y)
            if outputs > 1
            else (guess[:, 0] - y) ** 2
        )

    def init(point):
        draws = jax.random.normal(jax.random.key(point["seed"]), (inputs + outputs, hidden))
        params = (
            (draws[:inputs] / inputs**0.5, jnp.zeros(hidden)),
            (draws[inputs:].T / hidden**0.5, jnp.zeros(outputs)),
        )
        return params, optimizer(point).init(params)

    def step(point, state, batch):
        grads = jax.grad(lambda params: losses_of(params, *batch).mean())(state[0])
        updates, moments = optimizer(point).update(grads, state[1], state[0])
        return optax.apply_updates(state[0], updates), moments

    return init, step, lambda point, state: losses_of(state[0], *held_out)


def problem(name, seed, n_steps, n_points=64, hidden=64):
    """The first five arguments of `tune`. The seed draws the split, points, weights and batches."""
    if name == "Digits":
        from sklearn.datasets import load_digits

        x, y = load_digits(return_X_y=True)
        x, outputs, held = x / 16, 10, 900
    else:
        from examples._datasets import load

        table = np.asarray(load("california_housing"), float)
        table = stats.zscore(table[~np.isnan(table).any(axis=1)])
        x, y, outputs, held = table[:, :-1], table[:, -1], 1, 4000
    order = np.random.default_rng(seed).permutation(len(y))
    held_out, training = ((jnp.asarray(x[rows]), jnp.asarray(y[rows])) for rows in np.split(order, [held]))
    rows = jnp.asarray(np.random.default_rng(seed).integers(len(y) - held, size=(n_steps, BATCH)))
    axes = {"rate": stats.loguniform(1e-4, 1e-1), "decay": stats.loguniform(1e-4, 1), "seed": [seed]}
    grid = lal.random_grid(jax.random.key(seed), n_points, **axes)
    model = functions(x.shape[1], outputs, n_steps, held_out, hidden)
    return *model, grid, lambda step: [part[rows[step]] for part in training]


class Cnn(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x, training):
        for channels in (self.width, 2 * self.width):
            x = nn.BatchNorm(use_running_average=not training, momentum=0.9)(nn.Conv(channels, (3, 3))(x))
            x = nn.avg_pool(nn.relu(x), (2, 2), (2, 2))
        return nn.Dense(10)(x.reshape(len(x), -1))


def cnn_functions(held_out):
    def optimizer(point):
        return optax.adamw(point["rate"], weight_decay=point["decay"])

    def init(point):
        variables = Cnn(point["width"]).init(jax.random.key(point["seed"]), held_out[0][:1], False)
        return variables, optimizer(point).init(variables["params"])

    def step(point, state, batch):
        def loss(params):
            model, variables = Cnn(point["width"]), state[0] | {"params": params}
            logits, statistics = model.apply(variables, batch[0], True, mutable="batch_stats")
            return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean(), statistics

        grads, statistics = jax.grad(loss, has_aux=True)(state[0]["params"])
        updates, moments = optimizer(point).update(grads, state[1], state[0]["params"])
        return statistics | {"params": optax.apply_updates(state[0]["params"], updates)}, moments

    def losses(point, state):
        logits = Cnn(point["width"]).apply(state[0], held_out[0], False)
        return optax.softmax_cross_entropy_with_integer_labels(logits, held_out[1])

    return init, step, losses


def mnist():
    """At 14 x 14 pixels."""
    from examples._datasets import load_mnist

    x, y = load_mnist("t10k")
    x = np.float32(x).reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4))[..., None]
    return x / x.max(), np.int32(y)


def by_a_loop(init, step, losses_fn, points, batch_at, n_steps):
    """The same rungs over the user's jitted functions, compiled once for each width."""

    @functools.cache
    def jitted(width):
        def with_width(function):
            return jax.jit(lambda point, *rest: function(point | {"width": width}, *rest))

        return [
            with_width(function) for function in (init, lambda p, s, i: step(p, s, batch_at(i)), losses_fn)
        ]

    alive, start = [], 0
    for point in points:
        own = jax.device_put({name: value for name, value in point.items() if name != "width"})
        alive.append((jitted(point["width"]), own, jitted(point["width"])[0](own)))
    for stop, kept in {n_steps // 8: len(points) // 4, n_steps // 2: len(points) // 16, n_steps: 1}.items():
        alive = [
            (own, point, functools.reduce(functools.partial(own[1], point), range(start, stop), state))
            for own, point, state in alive
        ]
        alive.sort(key=lambda entry: np.mean(np.asarray(entry[0][2](*entry[1:]))))
        alive, start = alive[:kept], stop
    return alive[0]


def cnn():
    (x, y), rng = mnist(), np.random.default_rng(0)
    model = cnn_functions((jnp.asarray(x[:1000]), jnp.asarray(y[:1000])))
    grid = lal.grid(width=lal.static([8, 16]), rate=np.logspace(-4, -1, 4), decay=[1e-3, 0.1], seed=[0])
    print("| Steps | `tune`, s | A loop over jitted functions, s | Ratio |\n| ---: | ---: | ---: | ---: |")
    for n_steps in (320, 3200):
        rows, training = jnp.asarray(rng.integers(1000, len(y), (n_steps, BATCH))), jax.device_put((x, y))

        def batch_at(i, rows=rows, training=training):
            return [part[rows[i]] for part in training]

        ours = timed(functools.partial(search, (*model, grid, batch_at), n_steps, by="mean"))[0]
        points = lal.table(grid).to_dict("records")
        theirs = timed(functools.partial(by_a_loop, *model, points, batch_at, n_steps))[0]
        print(row_of(f"{n_steps:,}", f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.2f}"), flush=True)


def search(arguments, n_steps, **options):
    return lal.tune(*arguments, ALPHA, n_steps=n_steps, beta=BETA, m=M, **options)


def timed(call):
    """With its compilation."""
    jax.clear_caches()
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def swept(init, step, losses_fn, grid, batch_at, n_steps):
    def run(point):
        return losses_fn(
            point, jax.lax.fori_loop(0, n_steps, lambda i, x: step(point, x, batch_at(i)), init(point))
        )

    return lal.select(
        lal.sweep(run, grid), ALPHA, beta=BETA, m=M, by="quantile", correction="split", key=jax.random.key(0)
    )


def row_of(*cells):
    return f"| {' | '.join(map(str, cells))} |"


def speed(n_steps=32_768):
    arguments = problem("Digits", 0, n_steps)
    print("| Search | Seconds | Limit |\n| --- | ---: | ---: |")
    for name, call in {
        "`tune`": lambda: search(arguments, n_steps),
        "`tune`, `rungs=None`": lambda: search(arguments, n_steps, rungs=None),
        "`sweep` and `select`": lambda: swept(*arguments, n_steps),
    }.items():
        seconds, best = timed(call)
        print(f"| {name} | {seconds:.1f} | {best.limit:.3g} |", flush=True)


def limits(n_steps=2048):
    print("| Data | Correction | Mean ratio | Worst | Same winner |\n| --- | --- | ---: | ---: | ---: |")
    for name in ("Digits", "California housing"):
        for correction in ("split", "tail_mean"):
            pairs = [
                [search(arguments, n_steps, rungs=rungs, correction=correction) for rungs in ("auto", None)]
                for arguments in (problem(name, seed, n_steps) for seed in range(10))
            ]
            ratios = [float(pruned.limit / whole.limit) for pruned, whole in pairs]
            same = sum(pruned.index == whole.index for pruned, whole in pairs)
            print(
                row_of(name, f'`"{correction}"`', f"{stats.gmean(ratios):.2f}", f"{max(ratios):.2f}", same),
                flush=True,
            )


def with_optuna(init, step, losses_fn, grid, batch_at, n_steps, *, loop_in_jax):
    """The same points, rungs and score. Optuna runs a trial on each core, and compiles once for all."""
    import optuna

    one_step = jax.jit(lambda point, state, i: step(point, state, batch_at(i)))

    def train(point, state, start, stop):
        if loop_in_jax:
            return jax.lax.fori_loop(start, stop, lambda i, x: one_step(point, x, i), state)
        return functools.reduce(functools.partial(one_step, point), range(start, stop), state)

    train, init, losses_fn = jax.jit(train) if loop_in_jax else train, jax.jit(init), jax.jit(losses_fn)
    points = [{name: np.asarray(x)[row] for name, x in grid.items()} for row in range(len(grid["rate"]))]
    losses_fn(points[0], train(points[0], init(points[0]), 0, 1))  # or both threads would compile

    def objective(trial):
        point = jax.device_put(points[trial.number]) if not loop_in_jax else points[trial.number]
        state, start = init(point), 0
        for stop in (n_steps // 8, n_steps // 2, n_steps):
            state, start = train(point, state, start, stop), stop
            trial.report(score := np.quantile(np.asarray(losses_fn(point, state)), BETA), stop)
            if stop < n_steps and trial.should_prune():
                raise optuna.TrialPruned
        return score

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    pruner = optuna.pruners.SuccessiveHalvingPruner(min_resource=n_steps // 8, reduction_factor=4)
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0), pruner=pruner)
    study.optimize(objective, n_trials=len(points), n_jobs=-1)
    return sum(trial.last_step for trial in study.trials)


def beside_optuna():
    print("| Data | Hidden units | Points | Steps | `tune`, s | Optuna jits | Optuna, s | Ratio | Work |")
    print("| --- | ---: | ---: | ---: | ---: | --- | ---: | ---: | ---: |")
    for name, hidden, n_points, n_steps, peers in [
        ("California housing", 8, 256, 8192, ["each step", "the loop"]),
        ("California housing", 8, 256, 65_536, ["the loop"]),
        ("Digits", 64, 64, 8192, ["each step", "the loop"]),
    ]:
        arguments = problem(name, 0, n_steps, n_points, hidden)
        ours, best = timed(functools.partial(search, arguments, n_steps))
        for peer in peers:
            call = functools.partial(with_optuna, *arguments, n_steps, loop_in_jax=peer == "the loop")
            theirs, steps = timed(call)
            work = name, hidden, n_points, f"{n_steps:,}"
            ratios = f"{theirs / ours:.1f}", f"{steps / best.steps.sum():.2f}"
            print(row_of(*work, f"{ours:.1f}", peer, f"{theirs:.1f}", *ratios), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("always", lal.UsageWarning)
    {"speed": speed, "limits": limits, "optuna": beside_optuna, "cnn": cnn}[sys.argv[1]]()
