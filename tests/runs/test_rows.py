"""How the numbers in rows of dicts reach a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lal_jax as lal
from lal_jax._core import inputs
from tests.tuning import toys

KEY, WHOLE = jax.random.key(0), [{"k": 1}, {"k": 2}, {"k": 3}]


@pytest.mark.parametrize(
    ("fn", "rows", "expected"),
    [
        (lambda p: 10 ** -abs(p["k"]), WHOLE, [0.1, 0.01, 0.001]),
        (lambda p: p["k"] * 10**9, WHOLE, [1e9, 2e9, 3e9]),
        (lambda p: jnp.float32(p["k"] * 10**9), WHOLE, [1e9, 2e9, 3e9]),
        (lambda p: p["k"] if isinstance(p["k"], int) else -p["k"], WHOLE, [1, 2, 3]),
        (lambda p: 1 / (1 - (1 - p["eps"])), [{"eps": 1e-8}, {"eps": 0.5}], [1e8, 2]),
        (lambda p: 1 / (1 - (1 - p["eps"])), [{"eps": np.float64(1e-8)}], [1e8]),
        (lambda p: 10 ** -abs(p["k"]), lal.join(WHOLE[:2], WHOLE[2:]), [0.1, 0.01, 0.001]),
    ],
)
def test_a_sweep_gets_pythons_numbers(fn, rows, expected):
    np.testing.assert_allclose(lal.sweep(fn, rows), expected, rtol=1e-6)


def kinds_of(point):
    return {name: "array" if isinstance(x, jax.Array) else type(x).__name__ for name, x in point.items()}


def test_searches_and_compiled_studies_vectorise_floats_alone():
    rows, seen = [{"rate": rate, "decay": 0.0, "k": 3, "on": True} for rate in (0.01, 0.1)], []
    lal.study(KEY, lambda key, p: seen.append(kinds_of(p)) or p["rate"] * jax.random.uniform(key), rows, 9)
    functions = toys.init, lambda p, *x: seen.append(kinds_of(p)) or toys.step(p, *x), toys.losses
    toys.tuned(rows, functions=functions, n_steps=8)
    assert all(kinds == {"rate": "array", "decay": "array", "k": "int", "on": "bool"} for kinds in seen)


@settings(max_examples=20)
@given(st.lists(st.sampled_from(["array", "python", "either"]), min_size=1, max_size=3), st.booleans())
def test_a_number_goes_the_other_way_only_if_the_function_needs_that(needs, is_study):
    def total(point):
        for name, need in enumerate(needs):
            if need == "array":
                point[name].astype(float)
            if need == "python":
                bool(point[name] > 0)
        return jnp.array([isinstance(point[name], jax.Array) for name in range(len(needs))]) + 0 * sum(
            point.values()
        )

    row = dict(enumerate([0.5, 2, 1.5][: len(needs)]))
    if is_study:
        found = lal.study(KEY, lambda key, p: total(p) + 0 * jax.random.uniform(key), [row], 1).values[0, 0]
    else:
        found = lal.sweep(total, [row])[0]
    preferred = [is_study and isinstance(x, float) for x in row.values()]
    expected = [
        own if need == "either" else need == "array" for need, own in zip(needs, preferred, strict=True)
    ]
    assert found.tolist() == expected


def test_only_the_rows_that_raise_get_arrays_and_they_share_a_program(compilations):
    rows = [{"k": k} for k in (2, 0, 1)]
    np.testing.assert_allclose(lal.sweep(lambda p: 10 ** -abs(p["k"]) / p["k"], rows), [0.005, np.inf, 0.1])
    compilations.clear()
    assert lal.sweep(lambda p: p["k"].astype(float), [{"k": k} for k in range(40)]).tolist() == list(
        range(40)
    )
    assert len(compilations) == 1


def test_an_overflow_of_pythons_numbers_is_told_and_a_fault_is_raised_as_it_is():
    with pytest.warns(lal.UsageWarning, match="overflowed.*wrap round"):
        lal.sweep(lambda p: jnp.asarray(p["k"] * 10**9), WHOLE)
    with pytest.raises(KeyError, match=r"(?s)typo.*point 0 \(k=1\)"):
        lal.sweep(lambda p: jnp.ones(p["k"]).sum() * p["typo"], WHOLE)


@pytest.mark.slow
def test_many_compilations_are_told_with_the_cure():
    rows = [{"a": float(a)} for a in range(30)]
    with pytest.warns(lal.UsageWarning, match="30 compilations.*a dict of lists, or a frame"):
        lal.sweep(lambda p: jnp.sin(p["a"]), rows)
    lal.sweep(lambda p: jnp.sin(p["a"]), lal.join(lal.grid(a=np.arange(30.0)), [{"a": 0.5, "b": 1}]))


def test_past_the_limit_on_programs_the_most_varied_numbers_become_arrays(monkeypatch, tmp_path):
    def run(count):
        rows = [{"e": i % 2, "seed": i, "x": i / 4} for i in range(count)]
        found = lal.sweep(lambda p: 10 ** -abs(p["e"]) + p["seed"] + p["x"], rows, checkpoint=tmp_path)
        np.testing.assert_allclose(found, [10 ** -(i % 2) + 1.25 * i for i in range(count)], rtol=1e-6)

    monkeypatch.setitem(inputs.MOST, "the number of combinations of static values", 30)
    for count in (3, 40, 40, 3):
        run(count)


@pytest.mark.parametrize(
    "grid", [[{"a": 0.5, "n": 2}, {"a": 2.0, "n": 3}], {"a": [0.5, 2.0], "n": lal.static([2, 3])}]
)
def test_a_replay_gets_what_the_compiled_run_got(grid):
    def trial(key, point, data):
        draws = jax.random.uniform(key, (point["n"],), jnp.bfloat16) * point["a"]
        return {"sum": point["a"].astype(int) + draws.sum() + data.at[0].get(), "size": draws.dtype.itemsize}

    study = lal.study(KEY, trial, grid, 4, np.ones(2))
    replayed = study.replay(trial, 1, 3, np.ones(2))
    assert replayed["size"] == study.values["size"][1, 3]
    assert float(replayed["sum"]) == pytest.approx(float(study.values["sum"][1, 3]), rel=1e-2)
