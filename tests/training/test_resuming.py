"""A monitor that is restored under other settings does not report its old limits as the new ones."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax.training import monitor, report

BASE = jnp.arange(1.0, 1000)


def watch(alpha, losses=lambda w: w * BASE, **options):
    return monitor(losses, alpha, every=1, max_evaluations=4, **options)


def after(hook, state, weights, wrap=lambda f: f):
    for w in weights:
        state = wrap(hook.update)(0.0, state, jnp.float32(w))[1]
    return state


@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("correction", ["bonferroni", pytest.param("tail_mean", marks=pytest.mark.slow)])
def test_a_lower_alpha_gives_its_own_limit_and_pick(correction, jitted):
    loose, strict = (watch(alpha, correction=correction) for alpha in (0.4, 0.01))
    saved = after(loose, loose.init(0.0), [1.5, 1])
    with contextlib.nullcontext() if jitted else pytest.warns(lal.UsageWarning, match="other settings"):
        seen = report(after(strict, saved, [0.95], jax.jit if jitted else lambda f: f))
    fresh = report(after(strict, strict.init(0.0), [1.5, 1, 0.95]))
    assert (seen.best_params, seen.best_limit) == (
        fresh.best_params,
        fresh.best_limit,
    ) and seen.best_step == 3
    np.testing.assert_array_equal(seen.limits[:3], [np.inf, *fresh.limits[1:3]])


def test_a_state_of_an_earlier_release_is_checked_once_and_a_new_one_never():
    scored = []
    hook = watch(0.1, lambda w: scored.append(float(w)) or w * BASE)
    state = after(hook, hook.init(0.0), [1, 2])
    released = state._replace(limits=state.limits.at[2:].set(jnp.finfo(jnp.float32).max))
    np.testing.assert_array_equal(report(after(hook, released, [3, 4])).limits, 975 * np.arange(1, 5))
    assert scored == [1, 2, 3, 1, 4]
