"""`by=`, ties, groups, and the warning for a poor pick."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lal_jax as lal

KEY, RNG = jax.random.key(0), np.random.default_rng
# Each rule has its own winner: the least corrected limit, 80% quantile, and mean.
BASE = np.linspace(0, 1, 40, dtype=np.float32)
RIVALS = np.stack([BASE / 10 + 0.55, np.where(BASE > 0.95, 9, 0.4), np.where(BASE > 0.7, 0.8, 0)])


def options_of(correction):
    return {"correction": correction, "key": KEY if correction == "split" else None}


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.parametrize(
    ("by", "index"), [("limit", 0), ("quantile", 1), ("mean", 2), ([3, 1, 2], 1), ([np.nan, 2, 1], 2)]
)
@pytest.mark.filterwarnings("ignore:The pick, candidate")
def test_each_rule_has_its_pick_and_the_limits_stay(by, index, transform):
    best = transform(lambda x: lal.select(x, 0.15, by=by))(RIVALS)
    np.testing.assert_array_equal(best.limits, np.float32(np.sort(RIVALS)[:, 38]))  # rank 41 x 0.95
    assert (best.index, best.limit) == (index, best.limits[index])


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.parametrize("correction", ["bonferroni", "tail_mean", "split"])
def test_a_tie_goes_to_the_least_mean(correction, transform):
    errors = np.arange(400) < np.array([[360], [100], [20]])
    best = transform(lambda x: lal.select(x, 0.03, **options_of(correction)))(errors)
    assert (best.index, best.limits.tolist()) == (2, [1, 1, 1])


def test_zeros_and_ones_and_equal_scores():
    assert lal.select(np.arange(400) < np.array([[360], [100], [20]]), 0.1).index == 2
    assert lal.select([BASE, BASE / 2, BASE / 2], 0.5, by=[1, 1, 1]).index == 1


def test_scores_go_by_name_and_by_shape():
    named = {"b": BASE, "a": 1.1 * BASE}
    assert lal.select(named, 0.5, by={"a": 0, "b": 1}).name == "a"
    assert lal.select(named, 0.5, by=pd.Series({"a": 0, "b": 1})).name == "a"
    assert lal.select(np.ones((2, 2, 9)), [0.5, 0.6], by=[[3, 2], [0, 1]]).index.tolist() == [2, 2]
    assert lal.select([BASE * np.nan, BASE], 0.5, by=[0, 1]).index == 1


@pytest.mark.parametrize(("by", "index"), [("mean", 1), ([1, 2], 0)])
def test_clusters_take_a_rule(by, index):
    losses = np.stack([np.ones(200), np.where(np.arange(200) < 90, 2, 0)])
    assert lal.select(losses, 0.2, clusters=np.arange(200) // 2, by=by).index == index


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "median"}, "by must be one of"),
        ({"by": [1, 2]}, "one score for each candidate"),
        ({"by": [np.nan] * 3}, "none to select"),
        ({"by": [1, 2, 3], **options_of("split")}, "only half of the examples may pick"),
        ({"groups": [0, 1]}, "one for each example"),
        ({"groups": np.arange(40), "n_groups": 3}, "from 0 to 2"),
        ({"groups": ["a"] * 39 + [None]}, "missing"),
        ({"n_groups": 2}, "no use without groups"),
        ({"groups": np.zeros(40), "clusters": np.arange(40)}, "cannot go with clusters"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lal.select(RIVALS, 0.5, **options)


@pytest.mark.parametrize("by", ["limit", "quantile", "mean"])
def test_under_split_the_other_half_steers_nothing(by):
    losses = np.float32(RNG(0).integers(0, 3, (6, 60)))
    options = {"by": by, **options_of("split")}
    probes = np.float32(np.arange(60) == np.arange(60)[:, None])
    is_measured = np.asarray(lal.select(list(probes), 1 / 31, **options).limits) == 1
    assert is_measured.sum() == 30
    picks = {
        int(lal.select(np.where(is_measured, RNG(seed).random((6, 60)) * 9, losses), 0.2, **options).index)
        for seed in range(10)
    }
    assert len(picks) == 1


def test_a_poor_pick_warns_and_names_the_remedy():
    untrained, trained = np.full(500, 0.69), RNG(0).exponential(0.05, 500)
    trained[:8] = 4
    with pytest.warns(lal.UsageWarning, match='candidate 0, has a mean loss of 0.69.*by="mean"'):
        lal.select([untrained, trained, untrained * np.nan], [0.5, 0.03])
    with warnings.catch_warnings(action="error"):
        assert lal.select([untrained, trained], 0.02, by="mean").index == 1
        many = [np.ones(20_000), RNG(0).exponential(0.5, 20_000)]  # a thousand losses decide this
        assert lal.select(many, 0.1).index == 0
        for seed in range(20):
            lal.select(RNG(seed).exponential(size=(20, 300)), 0.1)


@pytest.mark.slow
@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.booleans())
@pytest.mark.filterwarnings("ignore:Every limit is infinite")
def test_a_group_has_the_limit_of_its_own_losses(seed, traced):
    rng, alpha = RNG(seed), np.array([0.5, 0.15])
    losses, groups, where = (
        rng.integers(0, 9, (2, 30)) * 1.0,
        rng.integers(0, 3, 30),
        rng.random((2, 30)) < 0.8,
    )

    def limits(losses, groups, where):
        return lal.limit(losses, alpha, groups=groups, n_groups=4, where=where, upper=np.array([20, 30]))

    found = (jax.jit(limits) if traced else limits)(losses, groups, where)
    for row, group, level in np.ndindex(2, 4, 2):
        own = [*sorted(losses[row, where[row] & (groups == group)]), [20, 30][row]]
        assert found[row, group, level] == own[math.ceil(round(len(own) * (1 - alpha[level]), 9)) - 1]


@pytest.mark.slow
def test_groups_as_text_along_other_axes_and_with_padding():
    losses, names = np.arange(1.0, 19), np.repeat(["z", "a"], 9)
    assert lal.limit(losses, 0.1, groups=names).tolist() == [18, 9]
    assert lal.limit(losses[:, None] * [1, 2], 0.1, groups=names, axis=0).tolist() == [[18, 9], [36, 18]]
    assert lal.limit(losses.reshape(3, 6), 0.1, groups=names.reshape(3, 6), axis=None).tolist() == [18, 9]
    assert lal.limit(losses, 0.1, groups=np.repeat([0, -1], 9), where=losses < 10).tolist() == [9]
    traced = jax.jit(lambda groups: lal.limit(losses, 0.5, groups=groups, n_groups=2))
    assert np.isnan(traced(np.arange(18) % 3)).all()
    assert jax.grad(lambda x: lal.limit(x, 0.1, groups=names)[1])(losses).argmax() == 8


@pytest.mark.parametrize("by", ["limit", "quantile", "mean"])
def test_the_worst_group_picks_and_every_limit_is_paid_for(by):
    rare, ramp = np.arange(1000) < 100, np.tile(np.arange(1.0, 101), 10)
    best = lal.select({"pooled": np.where(rare, 5, 0.1) * ramp, "fair": ramp}, 0.2, groups=rare, by=by)
    assert best.name == "fair"
    assert best.limit.tolist() == [96, 96]  # ranks 901 x 0.95 and 101 x 0.95
    assert best.limits["pooled"][1] == 480


def test_a_group_that_is_too_small_is_named_and_an_empty_one_does_not_pick():
    with pytest.warns(lal.UsageWarning, match="n = 0 losses in the smallest of 3 groups"):
        best = lal.select([BASE + 1, BASE], 0.5, groups=np.arange(40) % 2, n_groups=3)
    assert best.index == 1
    assert np.isfinite(best.limit).tolist() == [True, True, False]


@pytest.mark.guarantee
@pytest.mark.parametrize("n_groups", [None, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("correction", ["bonferroni", "tail_mean", "split"])
def test_coverage_on_equal_candidates_for_each_rule(correction, n_groups):
    """A uniform loss exceeds the limit u with chance 1 - u. The score is the worst rule there is."""
    runs, alpha, n = 4000, 0.2, 90 * (n_groups or 1) ** 2
    grouping = {"groups": np.arange(n) % 3} if n_groups else {}

    def failures(key):
        losses = jax.random.uniform(key, (8, n))
        options = {**options_of(correction), **grouping}
        luck = lal.select(losses, alpha, **options).limits.reshape(8, -1).prod(axis=1)
        rules = ["limit", "quantile", "mean", *([] if correction == "split" else [luck])]
        return jnp.stack([1 - lal.select(losses, alpha, by=by, **options).limit.prod() for by in rules])

    chances = np.asarray(jax.jit(jax.vmap(failures))(jax.random.split(KEY, runs)))
    assert np.all(chances.mean(axis=0) <= alpha + 3 * chances.std(axis=0) / runs**0.5)
    assert np.all(chances.mean(axis=0) > alpha / 10)
