"""Layouts, run numbers, memory and advice. Run as a script, this is work that cannot fit."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from tests.parallel.test_sweep import mesh_of
from tests.tuning import toys

KEY = jax.random.key(0)


def test_an_earlier_call_changes_no_block(tmp_path):
    def pieces(count, shift):
        folder = tmp_path / f"{count}, {shift}"
        lal.sweep(lambda x: jnp.tanh(x) + shift, np.arange(float(count)), mesh=mesh_of(1), checkpoint=folder)
        return sorted(path.name for path in folder.glob("*.npz"))

    pieces(1, 0.123)
    assert pieces(12, 0.123) == pieces(12, 0.456)


def test_an_earlier_call_hides_no_warning():
    def trial_with(draw):
        return lambda key: jax.random.uniform(key, (3,)) * 0.789 + draw()

    lal.monte_carlo(KEY, trial_with(lambda: np.ones(3)), 9)
    rng = np.random.default_rng(0)
    with pytest.warns(lal.UsageWarning, match="drew from NumPy"):
        lal.monte_carlo(KEY, trial_with(lambda: rng.random(3)), 9)


def test_a_repeated_call_traces_its_trial_once():
    traces = []

    def trial(key):
        traces.append(key)
        return jax.random.uniform(key)

    lal.monte_carlo(KEY, trial, 9, mesh=mesh_of(1))
    traces.clear()
    lal.monte_carlo(KEY, trial, 9, mesh=mesh_of(1))
    assert len(traces) == 1


def test_padding_near_the_last_run_number_is_not_counted(monkeypatch):
    """Each piece is moved up to start at 2^31 - 500, which no test could wait for."""
    start = 2**31 - 500

    def array(values, dtype=None, *, array=np.array, **options):
        is_span = dtype is np.int32 and values == [0, 1000]
        return array([start, start + 100] if is_span else values, dtype, **options)

    monkeypatch.setattr(np, "array", array)
    with pytest.warns(lal.UsageWarning, match="NaN in 100 of"):
        estimate = lal.monte_carlo(
            KEY, lambda key: jax.random.uniform(key) * jnp.nan, 1000, batch_size=1000, mesh=mesh_of(1)
        )
    assert estimate.n_nan == 100


def test_a_mistyped_key_in_a_compiled_trial_gets_no_advice_about_plain_python():
    with pytest.raises(KeyError, match="shfit") as raised:
        lal.study(KEY, lambda key, point: jax.random.normal(key) + point["shfit"], {"shift": [1.0]}, 9)
    assert "compiled=False" not in "".join(getattr(raised.value, "__notes__", []))


@pytest.mark.parametrize(
    "trial",
    [
        lambda rng, point: rng.normal(),
        lambda rng, point: np.random.default_rng(rng).normal(),
        lambda key, point: float(jax.random.normal(key)),
        lambda key, point: np.sort(jax.random.normal(key, (2,))),
    ],
)
def test_a_plain_trial_that_is_compiled_gets_that_advice(trial):
    with pytest.raises(Exception, match="compiled=False"):
        lal.study(KEY, trial, {"shift": [1.0]}, 9)


def cannot_fit(kind):
    if kind == "search":
        functions = lambda p: jnp.full(10**7, p["rate"]), lambda p, s, b: s + 1, lambda p, s: s[:99]
        toys.tuned({"rate": np.arange(10_000.0)}, functions=functions)
    if kind == "plain study":
        lal.study(KEY, lambda rng, point: rng.random(200_000), [{"a": 1}], 10**6, compiled=False)
    if kind == "sweep":
        lal.sweep(lambda x: jnp.full(10**7, x), np.arange(200.0))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
@pytest.mark.parametrize(("kind", "size"), [("search", "400"), ("plain study", "1,600"), ("sweep", "8")])
def test_what_cannot_fit_under_a_limit_of_5_gb_is_refused_at_once(kind, size):
    script = f'ulimit -v 4882813; MALLOC_ARENA_MAX=2 exec "$0" -m tests.runs.test_engine "{kind}"'
    done = subprocess.run(["sh", "-c", script, sys.executable], capture_output=True, text=True, timeout=120)
    assert f"would take {size} GB, and there are 5 GB" in done.stderr


if __name__ == "__main__":
    cannot_fit(sys.argv[1])
