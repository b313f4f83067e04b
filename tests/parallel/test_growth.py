"""More points and runs for a finished folder, conditional axes, and rows of dicts."""

import collections
import itertools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import ParameterGrid

import lal_jax as lal
from tests.parallel.test_sweep import mesh_of
from tests.released.test_promises import SECOND, program_2

KEY = jax.random.key(0)


def computed_in(folder):
    return sum(int(path.stem.split("-")[-1]) - int(path.stem.split("-")[-2]) for path in folder.glob("*.npz"))


def model(point):
    return point["f"](point["a"]) * (2 if point.get("b") is None else point["b"])


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.lists(st.tuples(st.sampled_from([jnp.sin, jnp.cos]), st.integers(0, 5)), min_size=3, max_size=12),
    st.randoms(),
)
def test_only_new_points_are_computed_wherever_they_stand(tmp_path_factory, rows, random):
    folder = tmp_path_factory.mktemp("sweep")
    for count in (1, len(rows) // 2, len(rows), 1):
        functions, numbers = zip(*random.sample(rows[:count], count), strict=True)
        results = lal.sweep(model, {"f": list(functions), "a": np.array(numbers, float)}, checkpoint=folder)
        expected = [2 * getattr(np, f.__name__)(a) for f, a in zip(functions, numbers, strict=True)]
        np.testing.assert_allclose(results, expected, rtol=1e-6)
    assert computed_in(folder) == len(rows)


@pytest.mark.slow
def test_a_grid_grows_by_join_but_the_function_cannot_change(tmp_path):
    first = lal.grid(f=[jnp.abs], a=[1.0, 2.0])
    lal.sweep(model, first, checkpoint=tmp_path)
    larger, before = lal.join(lal.grid(f=[jnp.abs], a=[3.0], b=[5.0, 7.0]), first), set(tmp_path.iterdir())
    with pytest.raises(ValueError, match="differs in the function"):
        lal.sweep(lambda point: model(point) + 1, larger, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="may gain points, but not lose"):
        lal.sweep(model, lal.grid(f=[jnp.abs], a=[1.0, 3.0, 4.0]), checkpoint=tmp_path)
    assert set(tmp_path.iterdir()) == before
    assert lal.sweep(model, larger, checkpoint=tmp_path).tolist() == [15, 21, 2, 4]
    assert computed_in(tmp_path) == 4


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("devices", [1, 4])
def test_more_points_with_keys_and_more_runs_are_added_to_a_folder(devices, tmp_path):
    def run(size, folder):
        points = {"x": np.arange(size, dtype=np.float32), "key": keys[size]}
        options = {"mesh": mesh_of(devices)}
        drawn = lal.sweep(
            lambda p: p["x"] + jax.random.uniform(p["key"]),
            points,
            checkpoint=folder and folder / "a",
            **options,
        )
        assert (np.asarray(drawn) // 1).tolist() == list(range(size))
        return lal.monte_carlo(
            KEY, jax.random.normal, 10_000 * size, checkpoint=folder and folder / "b", **options
        )

    keys = {size: jax.random.split(KEY, size) for size in (60, 70)}
    run(60, tmp_path)
    grown = run(70, tmp_path)
    assert (computed_in(tmp_path / "a"), computed_in(tmp_path / "b")) == (70, 700_000)
    np.testing.assert_allclose(grown[:2], run(70, None)[:2], atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Other versions")
def test_a_released_folder_takes_more_points_and_runs(tmp_path, monkeypatch):
    folder = shutil.copytree(SECOND.folder / "long_runs", tmp_path / "runs")
    grid, monte_carlo = lal.grid, lal.monte_carlo
    monkeypatch.setattr(lal, "grid", lambda rate, **others: grid(rate=np.append(rate, 2), **others))
    monkeypatch.setattr(
        lal, "monte_carlo", lambda key, f, _, *x, **options: monte_carlo(key, f, 11, *x, **options)
    )
    grown, fresh = (program_2.long_runs(place) for place in (folder, tmp_path / "fresh"))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), grown, fresh)
    assert (computed_in(folder / "sweep"), computed_in(folder / "monte_carlo")) == (14, 11)


def test_a_conditional_axis_is_none_elsewhere_and_vectorised_where_it_has_values():
    seen = []

    def speed(point):
        seen.append(point["optimizer"])
        return point["rate"] if point["momentum"] is None else point["rate"] / (1 - point["momentum"])

    adam = lal.grid(optimizer=["adam"], rate=[1.0, 2.0])
    points = lal.join(
        lal.join(adam, lal.grid(optimizer=["sgd"], rate=[3.0], momentum=[0.5, 0.75, 0.9])), adam
    )
    results = lal.sweep(speed, points)
    np.testing.assert_allclose(results, [1, 2, 6, 12, 30, 1, 2], rtol=1e-6)
    assert seen == ["adam", "sgd"]
    assert lal.table(points)["momentum"].tolist() == [None, None, 0.5, 0.75, 0.9, None, None]
    ticks = lal.plot.sweep(points, results, by="momentum").get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["None", "0.5", "0.75", "0.9"]


@pytest.mark.slow
def test_join_keeps_static_numbers_keys_and_rows_of_arrays():
    keys, weights = jax.random.split(KEY, 2), {"w": np.arange(4.0).reshape(2, 2)}
    points = lal.join(lal.grid(n=lal.static([2, 3])), lal.grid(key=keys), lal.grid(net=weights), [{"n": 4}])

    def read(point):
        if point["n"] is not None:
            return jnp.ones(point["n"]).sum()
        return point["net"]["w"].sum() if point["key"] is None else jax.random.uniform(point["key"])

    assert lal.sweep(read, points).tolist() == [2, 3, *map(jax.random.uniform, keys), 1, 5, 4]
    with pytest.raises(TypeError, match="named axes"):
        lal.join(np.arange(3))


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    "form", [ParameterGrid, lambda x: list(ParameterGrid(x)), lambda x: iter(ParameterGrid(x))]
)
def test_rows_of_dicts_come_in_any_iterable_and_may_lack_axes(form):
    axes = [
        {"width": [2, 3], "seed": [0, 1, 2], "rate": [0.5, 1.5]},
        {"width": [2], "seed": [5], "rate": [1.0], "extra": [7, 8]},
    ]

    def total(point):
        return jnp.full(point["width"], point["rate"]).sum() + point["seed"] + point.get("extra", 100)

    expected = [p["width"] * p["rate"] + p["seed"] + p.get("extra", 100) for p in ParameterGrid(axes)]
    results = lal.sweep(total, form(axes))
    assert results.tolist() == expected
    table = lal.table(form(axes), total=results)
    assert table["extra"].tolist() == [None] * 12 + [7, 8] and table["total"].tolist() == expected
    assert lal.plot.sweep(form(axes), results, by=("rate", "width")).get_xlabel() == "rate"


def test_rows_whose_function_needs_python_numbers_still_run():
    rows = [{"a": a, "b": b} for a, b in itertools.product([1, 2], [0.5, 2.5])]
    assert lal.sweep(lambda p: jnp.array(round(float(p["b"])) * {1: 10, 2: 20}[p["a"]]), rows).tolist() == [
        0,
        20,
        0,
        40,
    ]
    assert lal.group(rows, np.arange(4), over="b")[1].tolist() == [[0, 1], [2, 3]]


def test_an_axis_with_no_effect_is_told():
    rng = np.random.default_rng(0)
    with pytest.warns(lal.UsageWarning, match="axis 'seed' had no effect.*NumPy"):
        lal.sweep(lambda point: point["scale"] * rng.normal(), lal.grid(scale=[1.0, 2.0], seed=range(3)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "rows"),
    [
        (lambda p: jnp.asarray(10 ** p["e"], float), [{"e": -3}, {"e": -1}]),
        (lambda p: jnp.asarray(2 ** (1 - p["e"]) + p["x"], float), [{"e": 3, "x": 0.5}, {"e": 1, "x": 1.5}]),
        (
            lambda p: jnp.asarray(p["f"] * (100.0 if isinstance(p["f"], float) else 1.0)),
            [{"f": 0.5}, {"f": 7}],
        ),
        (lambda p: jnp.asarray(list(p.values())), [{"z": 1.0, "a": 2.0}, {"z": 3.0, "a": 4.0}]),
        (lambda p: jnp.asarray(p["b"] * 1e30 * 1e20), [{"b": 1e-50}]),
        (lambda p: jnp.asarray(1 - p["b"]), [{"b": 1 - 1e-8}, {"b": 0.5}]),
        (lambda p: jnp.ones((), jnp.bfloat16) * p["a"], [{"a": 0.5}, {"a": 2.0}]),
        (lambda p: jnp.asarray(p["a"] + p["b"]), [collections.defaultdict(float, a=1.0)]),
    ],
)
def test_rows_keep_the_meaning_of_pythons_numbers(fn, rows):
    np.testing.assert_array_equal(lal.sweep(fn, rows), jnp.stack([fn(row) for row in rows]), strict=True)
