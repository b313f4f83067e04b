"""Each size has a stated limit, and is refused beyond it before any work is done."""

import itertools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax import online, resampling

KEY, X, HUGE = jax.random.key(0), np.linspace(0, 1, 20), 10**11
TOO_LARGE = [
    ("capacity", lambda: online.DriftDetector.start(KEY, 0.1, capacity=HUGE)),
    ("capacity", lambda: lal.training.LimitMetric(HUGE, 0.1)),
    ("delay", lambda: online.track(X, 0.1, delay=HUGE)),
    ("discard", lambda: lal.min_calibration_size(0.1, discard=HUGE)),
    ("every", lambda: lal.training.monitor(jnp.sin, 0.1, every=HUGE, max_evaluations=1)),
    ("free_labels", lambda: lal.conformal.fit_label_sets([0], [[1.0]], 0.5, method="raps", free_labels=HUGE)),
    ("max_evaluations", lambda: lal.training.Tracker.start(0.0, 0.1, max_evaluations=HUGE)),
    ("max_evaluations", lambda: lal.training.monitor(jnp.sin, 0.1, every=1, max_evaluations=HUGE)),
    ("n", lambda: resampling.k_fold(KEY, HUGE)),
    ("n", lambda: resampling.leave_one_out(HUGE)),
    ("n_groups", lambda: lal.conformal.fit_intervals(X, X, 0.5, groups=X > 0, n_groups=HUGE)),
    ("n_inner", lambda: lal.trial.plan(KEY, jnp.std, X, k=1, n_inner=HUGE)),
    ("n_points", lambda: lal.random_grid(KEY, HUGE, a=[1])),
    ("n_resamples", lambda: resampling.bootstrap(KEY, jnp.mean, X, n_resamples=HUGE)),
    ("n_runs", lambda: lal.monte_carlo(KEY, jax.random.normal, HUGE)),
    ("n_samples", lambda: lal.density.fit(X, 1.0).estimate_volume(KEY, 0.5, n_samples=HUGE)),
    ("n_steps", lambda: lal.tune(abs, abs, abs, X, [], 0.1, n_steps=HUGE)),
    ("window", lambda: online.track(X, 0.1, method="aci", window=HUGE)),
    ("the number of points in a grid", lambda: lal.grid(a=range(HUGE))),
    ("the number of points in a grid", lambda: lal.sweep(jnp.sin, range(10**30))),
    ("the number of values from an iterator", lambda: lal.grid(a=itertools.count())),
    ("the number of values on a static axis", lambda: lal.static(range(HUGE))),
    ("the number of combinations of static values", lambda: lal.sweep(jnp.ones, lal.static(range(100_000)))),
    ("the number of models", lambda: resampling.model_confidence_set(KEY, np.ones((20_000, 9)), 0.1)),
    ("the smaller of n and m", lambda: lal.rank(10**17, 0.1, beta=0.5, m=math.inf)),
]


@pytest.mark.parametrize(("name", "call"), TOO_LARGE, ids=[name for name, _ in TOO_LARGE])
def test_a_size_beyond_its_limit_is_refused_with_that_limit(name, call):
    with pytest.raises(ValueError, match=rf"^{name} must be at most [\d,]+, got"):
        call()


def test_the_contract_lists_every_limit():
    from lal_jax._core.inputs import MOST

    rows = (Path(__file__).parents[2] / "docs/contract.md").read_text().lower().replace("`", "").splitlines()
    assert {name for name, _ in TOO_LARGE} == set(MOST)
    for name, most in MOST.items():
        assert any(
            row.endswith(f"| {most:,} |") and name in row.split(" | ")[0][2:].split(", ") for row in rows
        ), name


def test_any_patience_will_do():
    tracker = lal.training.Tracker.start(0.0, 0.5, max_evaluations=3, patience=HUGE)
    assert not tracker.update(X, 1.0).should_stop
