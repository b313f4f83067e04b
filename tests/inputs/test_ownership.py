"""A user's array is theirs again once a call returns. tests/test_contract.py tries every function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax import conformal, density, online, resampling, trial
from lal_jax import least_squares as ls
from tests.contract_cases import KEY, MASK, POINTS, X
from tests.ownership import keep_busy, overwrite, shareable

QUERIES, ALPHAS = POINTS[:5] + 0.3, np.array([0.2, 0.3])


def monitored(monitor):
    params = jnp.asarray(X)
    return lal.training.report(monitor.update(params, monitor.init(params), params)[1]).limits


# How to make an object from these arrays, and how to use it later.
KEEPERS = {
    "fit": (lambda x, y, w: ls.fit(x, y, where=w), (POINTS, X, MASK), lambda fit: (fit, fit.limit(0.5))),
    "ridge_path": (
        lambda x, y, p, w: ls.ridge_path(x, y, p, where=w),
        (POINTS, X, X[:3], MASK),
        lambda path: (path, path.limit(0.5)),
    ),
    "density": (density.fit, (POINTS, X[:2]), lambda model: (model, model.p_value(QUERIES))),
    "neighbors": (lambda x: density.fit_neighbors(x, 3), (POINTS,), lambda model: model.p_value(QUERIES)),
    "bootstrap": (
        lambda x: resampling.bootstrap(KEY, jnp.std, x, n_resamples=99),
        (X,),
        lambda result: result.interval(0.2, "bca"),
    ),
    "band": (lambda x: lal.band(x, 0.2, upper=99.0), (X,), lambda band: band.at(0.3)),
    "intervals": (
        lambda y, p, w: conformal.fit_intervals(y, p, 0.4, weights=w),
        (X, X[::-1], X / 2),
        lambda rule: rule.predict(X, weights=X),
    ),
    "plan": (lambda x: trial.plan(KEY, jnp.mean, x, k=1.0, n_resamples=100), (X,), lambda plan: plan),
    "grid": (lambda x: lal.grid(a=x), (X,), lambda grid: grid),
    "static": (lambda x: lal.static([x, x + 1]), (X,), lambda axis: axis.tolist()),
    "adaptive limit": (online.AdaptiveLimit.start, (np.float32(0.2),), lambda state: state.update(X).limit),
    "tracker": (
        lambda state: lal.training.Tracker.start(state, 0.5, max_evaluations=2).update(X, state),
        (X,),
        lambda tracker: tracker.best_state,
    ),
    "monitor": (
        lambda alpha: lal.training.monitor(jnp.square, alpha, every=1, max_evaluations=1),
        (np.float32(0.2),),
        monitored,
    ),
}


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", KEEPERS)
def test_a_result_keeps_no_view_of_its_input(name, dtype):
    make, arguments, use = KEEPERS[name]
    arguments = [x.astype(dtype) if x.dtype.kind == "f" else x for x in arguments]
    expected = jax.device_get(use(make(*arguments)))
    own = list(map(shareable, arguments))
    made = make(*own)
    overwrite(own)
    np.testing.assert_equal(jax.tree.leaves(jax.device_get(use(made))), jax.tree.leaves(expected))


def test_a_buffer_that_is_fed_from_one_refilled_array():
    batches = np.random.default_rng(0).normal(size=(20, 4096)).astype(np.float32)
    batch = shareable(batches[0])
    for _ in range(5):
        buffer = lal.LossBuffer.empty(batches.size)
        for values in batches:
            keep_busy()
            batch[:] = values
            buffer = buffer.update(batch)
            batch[:] = 0
        np.testing.assert_array_equal(buffer.losses, batches.ravel())


@pytest.mark.parametrize("offset", [0, 1], ids=["aligned", "not aligned"])
def test_large_losses_that_are_shared_under_vmap(offset):
    losses = shareable(np.arange(2**18 + 1, dtype=np.float32))[offset:]
    limits = jax.vmap(lambda alpha: lal.limit(losses, alpha))
    expected = np.asarray(limits(ALPHAS))
    keep_busy()
    found = limits(ALPHAS)
    losses[:] = 0
    np.testing.assert_array_equal(found, expected)


def test_a_broadcast_input_is_not_copied_out_in_full():
    huge = np.broadcast_to(np.float32([[1], [2]]), (2, 10**12))
    assert lal._core.inputs.as_array(huge, "x").strides[1] == 0


def test_names_that_cannot_be_sorted_still_serve_select():
    assert lal.select({1: X + 1, "a": X}, 0.2).name == "a"
