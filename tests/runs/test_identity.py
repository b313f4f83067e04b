"""What a folder takes for the same run. Run as a script, this is a study that uses many kinds of object."""

import collections
import dataclasses
import functools
import os
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.linear_model import Ridge

import lal_jax as lal
from tests import needs
from tests.tuning import toys

fsspec = needs.optional("fsspec")
pl = needs.optional("polars")
xr = needs.optional("xarray")

KEY = jax.random.key(0)


def plain(trial, folder, *shared, key=KEY, n_runs=2000, grid=({"n": 10},)):
    return lal.study(key, trial, list(grid), n_runs, *shared, compiled=False, checkpoint=folder)


def from_source(source, **names):
    exec(source, names)
    return names["trial"]


BODY = "def trial(rng, point): return abs(rng.normal()) < "
EDITS = {
    "a constant": BODY + "{z}",
    "a global": "Z = {z}\n" + BODY + "Z",
    "a helper": "def z(): return {z}\n" + BODY + "z()",
    "a default": "def trial(rng, point, z={z}): return abs(rng.normal()) < z",
    "a closure": "trial = (lambda z: lambda rng, point: abs(rng.normal()) < z)({z})",
    "a class": "class Settings: z = {z}\n" + BODY + "Settings.z",
    "a method": "class T:\n def __call__(self, rng, point): return abs(rng.normal()) < {z}\ntrial = T()",
    "a module": "import types\nhelpers = types.ModuleType('helpers')\nhelpers.z = {z}\n" + BODY + "helpers.z",
    "a cached helper": "import functools\n@functools.cache\ndef z(): return {z}\n" + BODY + "z()",
    "a module by name": "import types\nhelpers = types.ModuleType('helpers')\nhelpers.z = {z}\n"
    + BODY
    + "getattr(helpers, 'z')",
    "an attribute": BODY + "trial.z\ntrial.z = {z}",
    "a large offset": "def trial(rng, point): return 10**9 + (abs(rng.normal()) < {z})",
    "a partial": "import functools\ntrial = functools.partial(lambda z, rng, _: abs(rng.normal()) < z, {z})",
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_trial_is_refused_and_an_unchanged_one_resumes_in_silence(edit, tmp_path):
    first = plain(from_source(EDITS[edit].format(z=1.96)), tmp_path, n_runs=500)
    moved = from_source("\n\n" + EDITS[edit].format(z=1.96))
    assert plain(moved, tmp_path, n_runs=500).table().equals(first.table())
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="gives other results"):
        plain(from_source(EDITS[edit].format(z=1.64)), tmp_path, n_runs=600)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_an_edit_that_shows_in_one_run_of_twenty_is_refused_for_every_key(tmp_path):
    for seed in range(40):
        run = functools.partial(plain, folder=tmp_path / str(seed), key=jax.random.key(seed), n_runs=1000)
        run(from_source(BODY + "1.96"))
        with pytest.raises(ValueError, match="gives other results"):
            run(from_source(BODY + "1.64"))


def test_only_changed_code_is_recomputed_and_then_only_some_hundreds_of_runs(tmp_path):
    calls = []

    def run(source):
        return plain(from_source(source, count=calls.append), tmp_path).table()

    first = run("def trial(rng, point): count(1); return rng.random()")
    assert run("def trial(rng, point): count(1); return rng.random()").equals(first) and len(calls) == 2002
    with pytest.warns(lal.UsageWarning, match="checked only by recomputing.*code"):
        assert run("def trial(rng, point): count(1); x = rng.random(); return x").equals(first)
    assert 2402 <= len(calls) <= 2404


def test_a_change_that_no_digest_sees_is_found_by_the_first_and_last_runs(tmp_path):
    def run(scale):
        (tmp_path / "scale").write_text(scale)
        plain(
            lambda rng, point: rng.random() * float((tmp_path / "scale").read_text()),
            tmp_path / "runs",
            n_runs=9,
        )

    run("1")
    with pytest.raises(ValueError, match="such as a file"):
        run("2")


def test_a_small_study_gets_the_errors_and_warnings_of_its_edited_trial(tmp_path):
    source = (
        "import warnings\ndef trial(rng, point):\n x = rng.random()\n {}\n if x > 0.8: raise {}\n return x"
    )
    with pytest.warns(lal.UsageWarning, match="KeyError"):
        plain(from_source(source.format("", "KeyError")), tmp_path, n_runs=50)
    with pytest.warns(lal.UsageWarning) as caught:
        plain(from_source(source.format("warnings.warn('slow')", "OSError")), tmp_path, n_runs=50)
    assert ["In 50" in str(caught[0].message), "OSError" in str(caught[1].message)] == [True, True]


@dataclasses.dataclass
class Data:
    values: np.ndarray


class Hidden:
    __slots__ = ("_lock", "_values")

    def __init__(self, values):
        self._values, self._lock = values, threading.Lock()


def linked(values):
    return functools.reduce(lambda inner, _: types.SimpleNamespace(inner=inner), range(3000), values)


def cyclic(values):
    holder = types.SimpleNamespace(values=values)
    holder.itself = holder
    return holder


HOLDERS = {
    "dataclass": Data,
    "slots": Hidden,
    "deep": linked,
    "cycle": cyclic,
    "closure": lambda values: lambda: values,
    "series": pd.Series,
    "index": lambda values: pd.Series(0, index=values),
    "frame": lambda values: pd.DataFrame({"text": "a", "x": values}),
    "categories": lambda values: pd.Series(pd.Categorical([0.0], categories=values)),
    "nullable": lambda values: pd.Series(
        [None, *(2**60 + values.astype(int) % 2 * (values < 0))], dtype="Int64"
    ),
    "nulls": lambda values: pl.Series([None if x < 0 else np.nan for x in values]),
    "coordinates": lambda values: xr.DataArray(0 * abs(values), {"w": ("a", values)}, ["a"]).to_dataset(
        name="x"
    ),
    "attributes": lambda values: xr.DataArray([1], attrs={"least": values.min()}),
    "order": lambda values: dict.fromkeys("ab" if values.min() < 0 else "ba"),
    "factory": lambda values: collections.defaultdict(functools.partial(float, values.min())),
    "polars": lambda values: pl.DataFrame({"text": "a", "x": values}),
    "sparse": lambda values: sparse.csr_array(values[None]),
    "mask": lambda values: np.ma.array(np.ones(len(values)), mask=values < 0),
    "set": lambda values: set(map(str, values)),
    "jax": lambda values: Data(jnp.asarray(values)),
    "estimator": lambda values: Ridge().fit(values[:, None], np.arange(len(values))),
    "distribution": stats.norm,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_shared_is_known_by_its_contents_whatever_holds_them(holder, tmp_path):
    values = np.arange(5000.0)

    def run():
        return plain(
            lambda rng, point, data: rng.random(), tmp_path, HOLDERS[holder](values.copy()), n_runs=9
        )

    assert run().table().equals(run().table())
    values[2500] = -1
    with pytest.raises(ValueError, match="differs in shared"):
        run()


def test_scenarios_that_differ_beyond_float32_are_told_apart(tmp_path):
    def run(far):
        return plain(lambda rng, point: rng.random() + point["far"], tmp_path, n_runs=9, grid=[{"far": far}])

    run(1e8 + 1.5)
    with pytest.raises(ValueError, match="differs in grid"):
        run(1e8 + 2.5)


def test_estimators_that_the_runs_have_fitted_are_still_the_same_scenarios(tmp_path):
    def trial(rng, point):
        return point["model"].fit(rng.normal(size=(9, 1)), rng.normal(size=9)).coef_

    grid = [{"model": Ridge(1.0)}, {"model": Ridge(9.0)}]
    plain(trial, tmp_path, n_runs=3, grid=grid)
    grown, fresh = (plain(trial, folder, n_runs=5, grid=grid) for folder in (tmp_path, None))
    np.testing.assert_array_equal(grown.values, fresh.values)


def study_of_many_objects(folder):
    def trial(rng, point, *shared):
        return point["law"].rvs(random_state=rng) + (point["name"] in {"a", "b", "c"}) + np.size(EDITS)

    shared = [hold(np.arange(9.0)) for name, hold in HOLDERS.items() if name != "closure"]
    plain(trial, folder, *shared, n_runs=500, grid=[{"law": stats.t(3), "name": "a"}])


@pytest.mark.slow
def test_another_process_resumes_in_silence(tmp_path):
    for seed in "12":
        command = [sys.executable, "-W", "error::RuntimeWarning", "-m", "tests.runs.test_identity", tmp_path]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONHASHSEED": seed})


def search_on(x, folder, *, spare=(), grid=toys.GRID):
    """`spare` stands for constants that another JAX keeps apart."""

    def batch_at(step):
        return x, jnp.asarray(toys.Y[: len(x)]) + sum(0 * jnp.sum(array) for array in spare)

    return toys.summary(toys.tuned(grid, batch_at, checkpoint=folder, n_steps=40))


@pytest.mark.slow
def test_a_search_on_another_jax_refuses_other_data_and_takes_the_same(tmp_path, monkeypatch):
    first = search_on(toys.X[:50], tmp_path / "function")
    toys.tuned(checkpoint=tmp_path / "loader")
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    monkeypatch.setattr(jax, "__version__", "99.0")
    with pytest.raises(ValueError, match="or in the arrays"):
        search_on(2 * toys.X[:60], tmp_path / "function")
    with pytest.raises(ValueError, match="differs in the shapes of its arguments"):
        toys.tuned(source=toys.batches(size=30), checkpoint=tmp_path / "loader")
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before

    larger = lal.join(lal.grid(rate=[0.1], decay=[0.0]), toys.GRID)
    for grid, expected in [(toys.GRID, first), (larger, search_on(toys.X[:50], None, grid=larger))]:
        with pytest.warns(lal.UsageWarning, match="training one point again"):
            assert search_on(toys.X[:50], tmp_path / "function", spare=[np.ones(3)], grid=grid) == expected


class EndpointError(Exception):
    """Like botocore's, it is no OSError."""


@pytest.mark.parametrize("method", ["pipe_file", "cat_file", "ls", "isfile"])
def test_a_store_that_stays_down_says_that_finished_work_is_whole(method, monkeypatch, tmp_path):
    def down(*arguments, **options):
        raise EndpointError("Could not connect")

    monkeypatch.setattr(fsspec.get_filesystem_class("memory"), method, down)
    with pytest.raises(EndpointError, match=r"(?s)Could not connect.*finished work in it is whole"):
        lal.sweep(jnp.sin, np.arange(3.0), checkpoint=f"memory://{tmp_path.name}")


if __name__ == "__main__":
    study_of_many_objects(sys.argv[1])
