"""Padded tokens and grouped rows, in a search and in `select`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lal_jax as lal

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
REAL = np.arange(6) < RNG.integers(1, 7, (60, 1))
TOKENS = np.where(REAL, RNG.exponential(size=(4, 60, 6)), np.nan).astype(np.float32)


def search(table, alpha=0.2, **options):
    table = jnp.asarray(table) if options.get("compiled", True) else table
    functions = (
        lambda point: 0.0,
        lambda point, state, batch: state,
        lambda point, state: table[point] + state,
    )
    return lal.tune(*functions, np.arange(len(table)), [0, 0], alpha, n_steps=2, rungs={1: 2}, **options)


@pytest.mark.parametrize(
    ("compiled", "correction", "max_size"),
    [
        (False, "split", 6),
        pytest.param(True, "split", None, marks=pytest.mark.slow),
        pytest.param(True, "bonferroni", 6, marks=pytest.mark.slow),
    ],
)
def test_a_search_over_padded_tokens_is_select(compiled, correction, max_size):
    options = {"where": REAL, "max_size": max_size, "correction": correction}
    options["key"] = KEY if correction == "split" else None
    expected = lal.select(TOKENS, 0.2, by="quantile", clusters="rows", **options)
    for clusters in ("rows", np.arange(60)[:, None]):
        best = search(TOKENS, clusters=clusters, compiled=compiled, **options)
        assert (best.index, best.limit) == (expected.index, expected.limit)
    own_texts = np.isin(TOKENS[best.index], best.losses)
    whole = own_texts.any(axis=1)
    assert np.array_equal(own_texts[whole], REAL[whole]) and whole.sum() == (
        30 if correction == "split" else 60
    )
    level = 0.2 if correction == "split" else 0.05
    alone = TOKENS[best.index, whole]
    assert best.limit == lal.cluster_limit(
        alone, level, clusters="rows", where=REAL[whole], max_size=max_size
    )


def test_stored_losses_keep_their_mask_and_clusters(tmp_path):
    options = {"where": REAL, "clusters": "rows", "compiled": False, "checkpoint": tmp_path}
    first, again = (search(TOKENS, **options) for _ in range(2))
    assert again.history().equals(first.history()) and again.limit == first.limit


def test_a_mask_alone_leaves_its_losses_out():
    options = {"correction": "bonferroni", "compiled": False}
    assert search(TOKENS, where=REAL, **options).limit == search(TOKENS[:, REAL], **options).limit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass clusters="),
        ({"clusters": "rows", "correction": "tail_mean"}, '"bonferroni" or "split"'),
        ({"max_size": 6}, "no use without clusters"),
        ({"where": REAL[:9]}, "does not broadcast"),
        ({"clusters": np.arange(9)}, "clusters has shape"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        search(TOKENS, compiled=False, **options)


@pytest.mark.guarantee
def test_patients_with_equal_rows_keep_the_promise_only_as_clusters():
    patients, runs = np.repeat(np.arange(40), 4), 2000

    def misses(key):
        losses = jax.random.uniform(key, (100, 41))
        rows, options = losses[:, patients], {"correction": "split", "key": KEY, "by": "quantile"}
        picks = lal.select(rows, 0.1, clusters=patients, **options), lal.select(rows, 0.1, **options)
        return jnp.stack([1 - pick.limit for pick in picks])  # the chance that a new uniform loss is above

    found = lal.monte_carlo(KEY, misses, runs)
    assert found.mean[0] - 4 * found.standard_error[0] <= 0.1 < found.mean[1] - 4 * found.standard_error[1]


@pytest.mark.guarantee
def test_a_search_with_clusters_and_best_states_keeps_the_promise():
    rng, patients, runs, misses = np.random.default_rng(1), np.repeat(np.arange(40), 4), 300, 0
    for _ in range(runs):
        table = rng.random((5, 3, 41), np.float32)
        best = lal.tune(
            lambda point: 0,
            lambda point, state, batch: state + 1,
            lambda point, state, table=table: table[point, state - 1, patients],
            np.arange(5),
            range(3),
            0.1,
            n_steps=3,
            every=1,
            clusters=patients,
            compiled=False,
        )
        misses += table[best.index, best.best_step - 1, 40] > best.limit
    assert misses <= stats.binom.ppf(0.999, runs, 0.1)
