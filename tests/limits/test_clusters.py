import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lal_jax as lal
from tests.risk.test_risk import KEY, kept

LOSSES, NAMES = np.array([1, 2, 9, 3, 4, 5, 2.5, 6, 7, 8]), list("aaabccdddd")
REAL = np.arange(4) < np.array([[3], [1], [2], [4]])
PADDED = np.full((4, 4), np.nan)
PADDED[REAL] = LOSSES


@pytest.mark.parametrize("form", ["names", "padded", pytest.param("traced", marks=pytest.mark.slow)])
def test_the_next_loss_equals_the_reference(form):
    def limits(alpha, **options):
        if form == "traced":
            codes = np.array([ord(name) for name in NAMES])
            return jax.jit(lambda c, a: lal.cluster_limit(LOSSES, a, clusters=c, **options))(
                codes, np.array(alpha)
            ).tolist()
        given = {"clusters": NAMES} if form == "names" else {"clusters": "rows", "where": REAL}
        return lal.cluster_limit(LOSSES if form == "names" else PADDED, alpha, **given, **options).tolist()

    assert limits([0.5, 0.3, 0.22, 0.19]) == [5, 8, 9, math.inf]
    assert limits([0.45, 0.3, 0.22], max_size=4) == [7, 9, math.inf]


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No candidate")
@pytest.mark.parametrize(
    ("max_size", "p_values", "limit"),
    [
        (None, [0.0625, 0.09375, 0.125, 0.1875], 6),
        (4, [0.152380952, 0.213333333, 0.284444444, 0.426666667], 9),
    ],
)
def test_all_future_losses_equal_the_reference(max_size, p_values, limit):
    options = {"clusters": NAMES, "beta": 0.5, "max_size": max_size}
    assert lal.cluster_limit(LOSSES, 0.2, m=math.inf, **options) == limit
    found = np.ravel([lal.risk.certify([LOSSES], q, 0.2, **options).p_values for q in (9, 8, 7, 6)])
    assert np.all((found >= np.multiply(p_values, 1 - 1e-5)) & (found <= np.multiply(p_values, 1.002)))


@pytest.mark.exhaustive
def test_clusters_of_one_give_the_plain_results():
    x, alone = np.random.default_rng(0).random((3, 200)), np.arange(200)
    for levels in ({}, {"beta": 0.8, "m": math.inf}):
        np.testing.assert_array_equal(
            lal.cluster_limit(x, [0.1, 0.01], clusters=alone, **levels), lal.limit(x, [0.1, 0.01], **levels)
        )
    jax.tree.map(np.testing.assert_array_equal, lal.select(x, 0.1, clusters=alone), lal.select(x, 0.1))
    for size in (None, 1):
        np.testing.assert_allclose(
            lal.mean_limit(x, 0.1, upper=1, clusters=alone, max_size=size),
            lal.mean_limit(x, 0.1, upper=1),
            1e-4,
        )


@pytest.mark.slow
def test_the_mean_of_losses_weighted_alike_is_a_quantile_of_random_weights():
    weights = np.random.default_rng(0).exponential(size=(5, 10**6))
    ratios = (np.r_[4, np.nansum(PADDED, axis=1) / 10] @ weights) / (np.r_[4, REAL.sum(axis=1)] @ weights)
    limit = lal.mean_limit(LOSSES, 0.2, upper=10, clusters=NAMES, max_size=4)
    assert np.mean(10 * ratios > limit) == pytest.approx(0.2, abs=4 * 0.0004)


def test_bad_clusters():
    with pytest.raises(ValueError, match="one has 4 losses"):
        lal.cluster_limit(LOSSES, 0.5, clusters=NAMES, max_size=3)
    with pytest.raises(ValueError, match='clusters="rows"'):
        lal.cluster_limit(LOSSES, 0.5, clusters=NAMES[1:])
    with pytest.raises(ValueError, match="m must be 1 or"):
        lal.cluster_limit(LOSSES, 0.5, clusters=NAMES, m=5)
    with pytest.warns(lal.UsageWarning, match="at least 19 clusters"):
        lal.cluster_limit(LOSSES, 0.05, clusters=NAMES)


@pytest.mark.slow
def test_resampling_whole_clusters():
    gaps = [0.5, 0.25, -0.25, 1, 0.5, -0.25, 0.5, -0.5, 0.125]
    test = lal.resampling.paired_test(KEY, gaps, np.zeros(9), clusters=list("aabcccdee"))
    assert (test.p_value, test.statistic) == (5 / 32, pytest.approx(np.mean(gaps)))

    rng, sizes = np.random.default_rng(0), np.tile([2, 9], 100)
    labels = np.repeat(np.arange(200), sizes)
    x = rng.normal(size=200)[labels] + rng.normal(size=len(labels)) / 3
    error = np.sqrt(200 / 199 * np.sum((np.bincount(labels, x) - x.mean() * sizes) ** 2)) / len(x)
    fast, general = (
        lal.resampling.bootstrap(KEY, f, x, clusters=labels)
        for f in (jnp.mean, lambda x, where: x.mean(where=where))
    )
    assert fast.standard_error == pytest.approx(error, rel=0.03)
    np.testing.assert_allclose(fast.replicates, general.replicates, atol=1e-5)
    padded = lal.resampling.bootstrap(KEY, jnp.mean, PADDED, clusters="rows", where=REAL)
    assert padded.estimate == LOSSES.mean()
    with pytest.raises(TypeError, match="must take where="):
        lal.resampling.bootstrap(KEY, jnp.median, x, clusters=labels)


@pytest.mark.guarantee
def test_on_clustered_losses_limit_fails_and_cluster_limit_does_not():
    def trial(key):
        first, second, third = jax.random.split(key, 3)
        losses = 0.96 * jax.random.normal(first, (61, 1)) + 0.28 * jax.random.normal(second, (61, 20))
        real, levels = (
            jnp.arange(20) < jax.random.choice(third, jnp.array([4, 20]), (60, 1)),
            {"beta": 0.8, "m": math.inf},
        )
        past, options, truth = losses[1:], {"clusters": "rows", "where": real}, stats.norm.ppf(0.8)
        return {
            "pooled": lal.limit(past, 0.1, axis=None, where=real, **levels) >= truth,
            "clusters alike": lal.cluster_limit(past, 0.1, **options, **levels) >= truth,
            "losses alike": lal.cluster_limit(past, 0.1, max_size=20, **options, **levels) >= truth,
            "next loss": lal.cluster_limit(past, 0.1, **options) >= losses[0, 0],
            "mean": lal.mean_limit(past > 0, 0.1, upper=1, max_size=20, **options) >= 0.5,
        }

    check = kept(trial, 1000)
    print(check.coverage)
    assert check.high.pop("pooled") < 0.8 and min(check.high.values()) >= 0.9


def test_compound_labels_and_no_clusters():
    losses, pairs = np.arange(12.0), [(site, patient // 2) for site in "ab" for patient in range(6)]
    wanted = lal.cluster_limit(losses, 0.3, clusters=np.arange(12) // 2)
    for labels in (pairs, pd.MultiIndex.from_tuples(pairs), pd.Series(pairs)):
        assert lal.cluster_limit(losses, 0.3, clusters=labels) == wanted
    with pytest.warns(lal.UsageWarning, match="want of clusters"):
        assert lal.cluster_limit(np.zeros(0), 0.1, clusters=[], max_size=3) == np.inf
