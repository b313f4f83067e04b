"""How long work is run never changes its result: each pair of ways, against a plain call."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import lal_jax as lal
from lal_jax._runs import storage
from tests import needs
from tests.runs import trials
from tests.tuning import toys

pytestmark = pytest.mark.guarantee
KEY, DATA = jax.random.key(0), np.arange(5, dtype=np.float32)
HISTORIES = ["read back", "interrupted", "grown", "after another call"]
POOLS = ["threads", "processes", "dask"]


def of_every_kind(key, scale, data):
    x = scale * jax.random.uniform(key, (3,))
    return {
        "boolean": x[0] > 0.5,
        "integer": (-9 * x[1]).astype(int),
        "half": x[2].astype(jnp.bfloat16),
        "array": x + data.sum(),
        "missing": jnp.where(x[0] > 0.8, jnp.nan, x[1]),
    }


def covered(key, data):
    losses = jax.random.uniform(key, (20,)) + data[0]
    is_under = losses[0] <= lal.limit(losses[1:], [0.1, 0.3])
    return {"boolean": is_under, "integer": is_under.astype(int), "half": is_under.astype(jnp.bfloat16)}


def sweep(is_small, **options):
    def fn(point, data):
        found = of_every_kind(jax.random.key(point["seed"]), point["shape"](point["scale"]), data)
        return found | {"key": jax.random.key(point["seed"]), "nothing": None}

    points = lal.grid(seed=[3, 1] if is_small else range(5), shape=[jnp.sin, jnp.cos], scale=[0.5, 2.0])
    found = lal.sweep(fn, points, DATA, **options)
    return found | {"key": jax.random.key_data(found["key"])}


def monte_carlo(is_small, **options):
    return lal.monte_carlo(KEY, of_every_kind, 20 if is_small else 61, 1.0, DATA, keep=True, **options)


def fixed_check(is_small, **options):
    def trial(key, data):
        return covered(key, data) | {"missing": jnp.where(jax.random.uniform(key, (2,)) > 0.9, jnp.nan, 1)}

    check = lal.check_coverage(KEY, trial, 20 if is_small else 61, DATA, target=[0.9, 0.7], **options)
    return check, check.verdict, check.n_runs


def sequential_check(is_small, **options):
    claim = {"target": [0.9, 0.7], "tolerance": 0.15, "sequential": True}
    check = lal.check_coverage(KEY, covered, 50 if is_small else 2000, DATA, **claim, **options)
    return check, check.verdict


def study(trial, is_small, **options):
    points = lal.grid(scale=[1.0] if is_small else [2.0, 1.0], n=lal.static([3]))
    found = lal.study(KEY, trial, points, 17 if is_small else 41, DATA, **options)
    table = {name: np.array(column.tolist()) for name, column in found.table().items()}
    return found.values, table, found.failures


def compiled_study(is_small, **options):
    def trial(key, point, data):
        found = of_every_kind(key, point["scale"], data[: point["n"]])
        return {"partly": {"missing": found.pop("missing"), "always": found["integer"]}, "whole": found}

    return study(trial, is_small, **options)


def plain_study(is_small, **options):
    return study(trials.of_every_kind, is_small, compiled=False, **options)


def tune(is_small, **options):
    def init(point):
        return toys.init(point) | {
            "half": jnp.ones(2, jnp.bfloat16),
            "is_odd": jnp.array(False),
            "unset": None,
        }

    def step(point, state, batch):
        return (
            state | toys.step(point, state, batch) | {"half": -2 * state["half"], "is_odd": ~state["is_odd"]}
        )

    # Products with powers of two are exact, whichever of them XLA fuses with a sum at this block size.
    # Losses near 0 would magnify one ulp of the weights.
    rates = [2**-7, 2**-3] if is_small else [2.0**30, 2**-3, 2**-5, 2**-7]
    points, batches = lal.grid(rate=rates, decay=[0.0, 0.25]), toys.batches(size=16)
    best = toys.tuned(points, batches, functions=(init, step, toys.losses), n_steps=41, **options)
    return (
        best.index,
        best.point,
        best.state,
        best.limit,
        best.steps,
        best.outcomes,
        best.scores,
        best.losses,
        best.history().score.to_numpy(),
    )


def tune_with_best_states(is_small, **options):
    held_out = {"where": np.arange(200) % 7 > 0, "clusters": np.arange(200) // 2}
    return tune(is_small, every=4, patience=2, catch=KeyError, **held_out, **options)


def plain_tune(is_small, **options):
    return tune(is_small, every=4, patience=2, compiled=False, **options)


def ways_for(work):
    if work is plain_tune:
        return HISTORIES
    return ["in blocks", *(POOLS if work is plain_study else ["on devices"]), *HISTORIES]


def cases():
    for work in (
        sweep,
        monte_carlo,
        fixed_check,
        sequential_check,
        compiled_study,
        plain_study,
        tune,
        tune_with_best_states,
        plain_tune,
    ):
        for pair in itertools.combinations(ways_for(work), 2):
            if not set(pair) <= set(POOLS):
                yield pytest.param(work, pair, id=f"{work.__name__}: {', '.join(pair)}")


def observed(call):
    """The result, and the texts of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result = call()
    return result, [str(x.message) for x in caught if issubclass(x.category, RuntimeWarning)]


def options_for(work, ways, executors):
    options = {"batch_size": 7} if "in blocks" in ways else {}
    if work is plain_tune:
        return options
    if work is plain_study:
        return options | {"executor": executors(next((way for way in ways if way in POOLS), None))}
    devices = needs.devices(3 if "on devices" in ways else 1)
    return options | {"mesh": Mesh(np.array(devices), ("devices",))}


@functools.cache
def plain_call(work):
    return observed(lambda: work(False, **options_for(work, (), lambda name: None)))


def interrupt(call, monkeypatch):
    """Ctrl-C comes just after the first piece is stored."""

    def write(store, name, *arguments, write=storage.Store.write, **options):
        write(store, name, *arguments, **options)
        if name.endswith(".npz"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(storage.Store, "write", write)
        observed(call)


def assert_same(found, expected, rtol):
    assert found[1] == expected[1]
    leaves, expected_leaves = (jax.tree.leaves_with_path(result) for result, _ in (found, expected))
    assert [path for path, _ in leaves] == [path for path, _ in expected_leaves]
    for (path, leaf), (_, expected_leaf) in zip(leaves, expected_leaves, strict=True):
        assert type(leaf) is type(expected_leaf), path
        leaf, expected_leaf = np.asarray(leaf), np.asarray(expected_leaf)
        if leaf.dtype.kind == "f":
            np.testing.assert_allclose(leaf, expected_leaf, rtol=rtol, err_msg=str(path), strict=True)
        else:
            np.testing.assert_array_equal(leaf, expected_leaf, err_msg=str(path), strict=True)


@pytest.mark.parametrize(("work", "ways"), list(cases()))
def test_each_pair_of_ways_gives_what_a_plain_call_gives(work, ways, executors, tmp_path, monkeypatch):
    options = options_for(work, ways, executors)

    def last_of_its_calls(folder):
        has_folder = set(ways) & {"read back", "interrupted", "grown"}
        call = functools.partial(work, checkpoint=folder if has_folder else None, **options)
        if "grown" in ways:
            observed(lambda: call(True))
        if "interrupted" in ways:
            interrupt(lambda: call(False), monkeypatch)
        if "read back" in ways:
            observed(lambda: call(False))
        return observed(lambda: call(False))

    found = last_of_its_calls(tmp_path / "first")
    assert_same(found, plain_call(work), rtol=1e-5)
    if "after another call" in ways:  # which may not even move the last digits
        observed(lambda: work(True, **options))
        assert_same(last_of_its_calls(tmp_path / "second"), found, rtol=0)


def test_the_plain_calls_have_failures_and_warnings_to_compare():
    (_, table, failures), texts = plain_call(plain_study)
    assert len(set(table["n_failed"])) > 3 and {"is NaN", "no fit"} <= {
        part for failure in failures for part in ("is NaN", "no fit") if part in failure.message
    }
    assert any("slow to converge" in text for text in texts) and any("runs failed" in text for text in texts)
    assert plain_call(monte_carlo)[1] and plain_call(compiled_study)[1]
    assert "diverged" in plain_call(tune)[0][5]
    assert plain_call(sequential_check)[0][1] == "holds"
