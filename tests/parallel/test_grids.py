import itertools
import math
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lal_jax as lal
from lal_jax._runs import engine
from tests import needs

pl = needs.optional("polars")

KEY = jax.random.key(0)


def mixed(point):
    scale = 1 if point["scale"] is None else point["scale"]
    value = point["function"](jnp.full(point["widths"], point["rate"])).sum() * scale
    return -value if point["negate"] else value + len(point["name"])


@pytest.mark.slow
def test_static_axes_equal_a_loop_in_the_grids_order():
    axes = {
        "rate": [0.5, 2.0],
        "widths": [(2,), (3, 2)],
        "name": ["a", "bcd"],
        "function": [jnp.sin],
        "negate": lal.static([True, False]),
        "scale": [None, 0.5],
    }
    expected = [mixed(dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]
    np.testing.assert_allclose(lal.sweep(mixed, lal.grid(**axes)), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_static_grid_of_3_by_2_with_50_rates_compiles_6_programs(compilations):
    grid = lal.grid(rate=np.linspace(0, 1, 50), width=lal.static([3, 5, 7]), kind=["sin", "cos"])
    compilations.clear()
    for _ in range(2):
        results = lal.sweep(lambda p: getattr(jnp, p["kind"])(jnp.full(p["width"], p["rate"])).sum(), grid)
    assert len(compilations) == 6
    assert results[-1] == pytest.approx(7 * math.cos(1))


def test_static_axes_work_under_jit_and_grad_and_from_frames():
    grid = lal.grid(kind=["sin", "cos"], rate=[1.0, 2.0])

    def total(x, grid=grid):
        return lal.sweep(lambda p, x: getattr(jnp, p["kind"])(p["rate"] * x), grid, x).sum()

    assert jax.jit(jax.grad(total))(0.0) == 3
    columns = {name: column.tolist() for name, column in grid.items()}
    assert [total(0.0, form(columns)) for form in (dict, pd.DataFrame, pl.DataFrame)] == [2, 2, 2]


def test_equal_values_of_other_types_stay_apart_and_a_pick_indexes_a_column():
    column = lal.grid(a=lal.static([1, True, 1.0, (1,), (True,)]), b=[0, 1])["a"]
    assert list(map(repr, column[::2])) == ["1", "True", "1.0", "(1,)", "(True,)"]
    assert column[jnp.array(6)] == (1,)
    assert pickle.loads(pickle.dumps(column)).tolist() == column.tolist()
    assert (lal.grid(a=["x", "y"], b=[0, 1])["a"] == "y").tolist() == [False, False, True, True]
    assert lal.sweep(
        lambda p: p["make"].init(jnp.ones(()))[0].count, lal.grid(make=[optax.adam(1), optax.adam(2)])
    ).tolist() == [0, 0]


def test_results_of_other_shapes_name_the_leaf_and_two_points():
    with pytest.raises(
        ValueError, match=r"result\['w'\] is \(2,\) at point 0 \(width=2\), but \(3,\) at point 2 \(width=3\)"
    ):
        lal.sweep(
            lambda p: {"a": 1.0, "w": jnp.ones(p["width"])}, lal.grid(width=lal.static([2, 3]), r=[0, 1])
        )


def test_a_width_that_is_not_marked_says_how_to_mark_it():
    with pytest.raises(TypeError, match=r"lal\.static"):
        lal.sweep(lambda p: jnp.ones(p["width"]).sum(), lal.grid(width=[2, 3]))


@pytest.mark.parametrize("axis", ["adam", 3, None, {1, 2}, stats.norm()])
def test_an_axis_that_is_no_list_is_refused(axis):
    with pytest.raises(TypeError, match="optimizer"):
        lal.grid(optimizer=axis)


@pytest.mark.slow
@given(st.integers(0, 2**31 - 1))
def test_a_random_grid_fills_every_stratum_and_grows_by_appending(seed):
    axes = {"rate": stats.loguniform(1e-4, 1), "depth": stats.randint(1, 5), "widths": [(1,), (2, 2)]}
    points, fewer = (lal.random_grid(jax.random.key(seed), n, **axes) for n in (16, 5))
    shares = np.sort(axes["rate"].cdf(np.asarray(points["rate"], float)))
    assert np.all(np.abs(shares - (np.arange(16) + 0.5) / 16) <= 1 / 32 + 1e-6)
    assert np.bincount(points["depth"]).tolist() == [0, 4, 4, 4, 4]
    assert points["widths"].tolist().count((1,)) == 8
    assert all(fewer[name].tolist() == points[name].tolist()[:5] for name in axes)
    assert lal.random_grid(jax.random.key(seed + 1), 5, **axes)["rate"][0] != fewer["rate"][0]


def test_a_table_has_a_row_for_each_point_and_groups_by_seed():
    grid = lal.grid(widths=[[1], [2, 2]], clip=[None, 1], seed=range(3), f=[jnp.sin])
    values = np.arange(12.0)
    frame = lal.table(
        grid, limit=values, by_level=np.c_[values, -values], result={"losses": np.ones((12, 50))}
    )
    assert list(frame) == [
        "widths",
        "clip",
        "seed",
        "f",
        "limit",
        "by_level_0",
        "by_level_1",
        "result.losses",
    ]
    assert frame.iloc[7].tolist()[:7] == [(2, 2), None, 1, "sin", 7, 7, -7]
    assert frame.groupby("widths")["limit"].mean().tolist() == [2.5, 8.5]
    settings, grouped = lal.group(grid, values)
    assert settings["clip"].tolist() == [None, 1, None, 1]
    np.testing.assert_array_equal(grouped, values.reshape(4, 3))
    with pytest.raises(ValueError, match="limit must have one row for each of the 12"):
        lal.table(grid, limit=[1.0])
    with pytest.raises(ValueError, match="named 'seed'"):
        lal.table(grid, seed=values)
    with pytest.raises(ValueError, match="as many repeats"):
        lal.group({"a": [0, 0, 1], "seed": [0, 1, 0]}, [1.0, 2.0, 3.0])


def test_pictures_of_a_grid_and_of_a_random_search_mark_the_pick():
    grid = lal.grid(rate=[0.1, 1.0], name=["a", "b", "c"])
    best = lal.select(np.float32([5, 4, np.nan, 3, 1, 2])[:, None] * np.ones(99), 0.1)
    ax = lal.plot.sweep(grid, best)
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), [[5, 3], [4, 1], [np.nan, 2]])
    assert ax.lines[-1].get_xydata().tolist() == [[1, 1]]
    points = lal.random_grid(KEY, 6, a=stats.uniform(), b=stats.uniform())
    assert len(lal.plot.sweep(points, best).collections[0].get_offsets()) == 5
    ax = lal.plot.sweep(points, best, by="a")
    assert ax.lines[0].get_linestyle() == "None"
    assert ax.lines[-1].get_xydata().tolist() == [[points["a"][4], 1]]


class Pair(NamedTuple):
    a: list
    b: None


def test_pytrees_with_none_or_a_call_stay_arrays():
    assert lal.sweep(lambda p: 2 * p["c"].a, lal.grid(c=Pair([1, 2, 3], None))).tolist() == [2, 4, 6]
    models = jax.tree_util.Partial(jnp.multiply, jnp.arange(3))
    assert lal.sweep(lambda p: p["model"](2), lal.grid(model=models)).tolist() == [0, 2, 4]


def test_a_pick_among_grouped_results_is_drawn_at_its_settings():
    grid = lal.grid(seed=range(2), rate=[1.0, 2.0, 3.0])
    settings, losses = lal.group(grid, np.float32([5, 2, 6, 4, 1, 7])[:, None] * np.ones(99))
    best = lal.select(losses, 0.1)
    assert lal.plot.sweep(settings, best).lines[-1].get_xydata().tolist() == [[2, 1]]
    with pytest.raises(ValueError, match="3 rows"):
        lal.plot.sweep(grid, best, by="rate")


def test_closed_over_data_are_placed_once_for_all_programs(monkeypatch):
    data, jobs, run = np.ones(1 << 16, np.float32), [], engine.drive
    monkeypatch.setattr(engine, "drive", lambda plan, bar: jobs.extend(plan.jobs) or run(plan, bar))
    assert lal.sweep(
        lambda p: (p["r"] * data).sum() * p["k"], lal.grid(r=[1.0], k=lal.static([1, 2]))
    ).tolist() == [2**16, 2**17]
    first, second = (
        job.work.call.function.arrays[0].addressable_data(0).unsafe_buffer_pointer() for job in jobs
    )
    assert first == second
