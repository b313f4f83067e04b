"""A user's program, written against format 3. It adds searches, studies, verdicts and rows of dicts."""

import dataclasses
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import lal_jax as lal
from tests.released import program_2
from tests.released.program_1 import KEY, X, Y

metric, pickled, checkpointed = program_2.metric, program_2.pickled, program_2.checkpointed
ROWS = [{"rate": rate, "width": width, "seed": 3} for rate in (0.02, 0.1, 0.5) for width in (2, 3)]
FRAME = pd.DataFrame({"shift": [0.25, 1 / 3], "n": [3, 5]})


def tracker():
    made = lal.training.Tracker.start(
        {"w": 0.0}, 0.3, max_evaluations=4, patience=3, by="mean", correction="split", min_delta=0.01
    )
    for w in (1.0, 1.5):
        made = made.update((X - w) ** 2, {"w": w})
    return made


def covered(key):
    losses = jax.random.uniform(key, (10,))
    return losses[0] <= lal.limit(losses[1:], 0.2)


def results():
    claim = {"target": 0.8, "tolerance": 0.1}
    return {
        **program_2.results(),
        "Tracker, by the mean": tracker(),
        "ToleranceCheck": lal.check_coverage(KEY, covered, 1000, **claim),
        "sequential check": lal.check_coverage(KEY, covered, 10_000, sequential=True, **claim),
        "performance": lal.performance(Y, 2.0, low=Y - 1, high=Y + 1),
        "rows as arrays": lal.sweep(lambda p: p["rate"].astype(float) * jnp.ones(p["width"]).sum(), ROWS),
        "rows with a power": lal.sweep(
            lambda p: 10 ** p["e"] * p["a"].astype(float), [{"e": -2, "a": 1.0}, {"e": 1, "a": 3.0}]
        ),
        "rows with a zero": lal.sweep(lambda p: jnp.minimum(1 / p["a"], 9), [{"a": 0.5}, {"a": 0.0}]),
    }


def uses(results):
    updated = results["Tracker, by the mean"].update((X - 2) ** 2, {"w": 2.0})
    return {
        **program_2.uses(results),
        "Tracker, by the mean": lal.training.report(updated)[:6],
        "ToleranceCheck": results["ToleranceCheck"].verdict == "holds",
    }


def init(point):
    return jax.random.uniform(jax.random.key(point["seed"]), (point["width"],))


def step(point, guess, batch):
    return guess + point["rate"] * (batch.mean() - guess)


def held_out_losses(point, guess):
    return abs(Y - guess.mean())


def search(grid, **options):
    batches = (np.roll(X, i)[:8] for i in range(16))
    return lal.tune(init, step, held_out_losses, grid, batches, 0.2, n_steps=16, **options)


def compiled_trial(key, point):
    draws = point["rate"] + jax.random.uniform(key, (point["width"],))
    return {"z": {"mean": draws.mean(), "high": draws[0] > 0.7}, "a": {"pair": draws[:2] * point["seed"]}}


def plain_trial(rng, point):
    draws = point["shift"] + rng.random(point["n"])
    return {
        "float": float(draws[0] > 1),
        "boolean": draws[1] > 1,
        "integer": int(-9 * draws[2]),
        "number": draws.mean(),
        "single": draws[:2].astype(np.float32),
    }


def failing_trial(rng, point):
    if (draw := rng.random()) > 0.9:
        raise ArithmeticError("no fit")
    return {"count": int(point["n"] * draw), "low": draw < 0.5}


@dataclasses.dataclass
class Population:
    values: np.ndarray


def trial_of_objects(rng, point, population, frame):
    draw = point["law"].rvs(random_state=rng) + rng.choice(population.values) + frame["shift"].sum()
    return {"ends": pd.Series({"low": draw - 1, "high": draw + 1})}


def numbers_of_search(best):
    return [best.index, best.state, best.limit, best.steps, best.scores, best.point["rate"]]


def numbers_of_study(study):
    table = study.table()
    columns = [table[name].to_numpy() for name in ("mean", "standard_error", "n_failed")]
    return [study.values, *columns, [failure.run for failure in study.failures]]


def objects():
    """Results that are no pytrees of arrays, and so are only pickled."""
    return {
        "Search": search(ROWS),
        "compiled Study": lal.study(KEY, compiled_trial, ROWS[:3], 6),
        "plain Study": lal.study(KEY, failing_trial, [{"n": 3}, {"n": 5, "spare": 1}], 20, compiled=False),
        "joined grid": lal.join(lal.grid(rate=[1.0]), [{"rate": 2.0, "momentum": 0.5}]),
    }


def read(objects):
    """What those hold, and work that they do later."""
    compiled, plain = objects["compiled Study"], objects["plain Study"]
    return {
        "Search": [numbers_of_search(objects["Search"]), objects["Search"].table()["width"].to_numpy()],
        "compiled Study": [numbers_of_study(compiled), compiled.replay(compiled_trial, 2, 4)],
        "plain Study": [numbers_of_study(plain), plain.replay(failing_trial, 1, 1)],
        "joined grid": lal.sweep(
            lambda p: p["rate"] * (1 if p["momentum"] is None else p["momentum"]), objects["joined grid"]
        ),
    }


def on_one_device(folder):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
    return {"batch_size": 2, "mesh": mesh, "checkpoint": folder}


def grown_sweep(folder):
    for rates in ([0.5, 1.0], [0.25, 0.5, 1.0, 2.0]):
        points = lal.grid(rate=rates, shape=[jnp.sin, jnp.cos])
        found = lal.sweep(lambda p, x: p["shape"](p["rate"] * x).sum(), points, X, **on_one_device(folder))
    return found


def sweep_of_rows(folder):
    def total(point):
        return jnp.ones(point["width"]).sum() * (point["rate"] * X).sum() + point["seed"]

    return lal.sweep(total, ROWS, **on_one_device(folder))


def sweep_of_powers(folder):
    """Release 0.3 stored zeros here."""
    rows = [{"k": k} for k in (1, 2, 3)]
    return lal.sweep(lambda point: 1.0 * 10 ** -abs(point["k"]), rows, **on_one_device(folder))


def search_of_columns(folder):
    grid = lal.grid(rate=[0.02, 0.1, 0.5], width=lal.static([2, 3]), seed=[3])
    return numbers_of_search(search(grid, **on_one_device(folder)))


def compiled_study(grid, folder):
    return numbers_of_study(lal.study(KEY, compiled_trial, grid, 6, **on_one_device(folder)))


def plain_study(trial, grid, folder, *shared, executor=None):
    options = {"compiled": False, "batch_size": 10, "checkpoint": folder, "executor": executor}
    return numbers_of_study(lal.study(KEY, trial, grid, 30, *shared, **options))


def pooled_study(trial, folder):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return plain_study(trial, FRAME, folder, executor=pool)


def sequential_check(folder):
    options = on_one_device(folder) | {"batch_size": 200}
    return lal.check_coverage(KEY, covered, 600, target=0.8, tolerance=0.01, sequential=True, **options)


FOLDERS = {
    "grown_sweep": grown_sweep,
    "sweep_of_rows": sweep_of_rows,
    "sweep_of_powers": sweep_of_powers,
    "sequential_check": sequential_check,
    "search": search_of_columns,
    "search_of_rows": lambda folder: numbers_of_search(search(ROWS, **on_one_device(folder))),
    "compiled_study": lambda folder: compiled_study(
        {"rate": [0.0, 1.0], "width": lal.static([2, 3]), "seed": [1, 2]}, folder
    ),
    "compiled_study_of_rows": lambda folder: compiled_study([*ROWS[:3], ROWS[0] | {"seed": 4}], folder),
    "plain_study": lambda folder: plain_study(plain_trial, FRAME, folder),
    "plain_study_of_rows": lambda folder: plain_study(failing_trial, [{"n": 3}, {"n": 5}], folder),
    "plain_study_of_objects": lambda folder: plain_study(
        trial_of_objects,
        lal.grid(law=lal.static([stats.uniform(), stats.uniform(2)])),
        folder,
        Population(X),
        FRAME,
    ),
    "pooled_study": lambda folder: pooled_study(plain_trial, folder),
    "pooled_study_with_failures": lambda folder: pooled_study(failing_trial, folder),
}


def long_runs(folder):
    """Each keeps its pieces in a folder of its own."""
    return {name: run(folder / name) for name, run in FOLDERS.items()}
