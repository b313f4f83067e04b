import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import lal_jax as lal
from lal_jax import resampling
from lal_jax.resampling._confidence_set import eliminate
from lal_jax.resampling._series import as_blocks, block_indices
from tests import needs

arch = needs.optional("arch.bootstrap")

KEY = jax.random.key(0)
GAPS = np.array([0.5, 0.9, -0.2, 0.4, 1.1, 0.7, -0.3, 0.2, 0.8, 0.6])


def autoregression(shape, weight=0.8):
    return signal.lfilter([1], [1, -weight], np.random.default_rng(0).normal(size=shape))


def test_reference_indices_and_block_lengths():
    starts, edges = np.array([4, 0, 2, 5, 1, 3]), np.array([0, 3, 5, 6])  # restarts at steps 3 and 5
    assert block_indices(jnp.asarray(starts[edges[:-1]]), jnp.asarray(edges), 6).tolist() == [
        4,
        5,
        0,
        5,
        0,
        3,
    ]
    t = np.arange(200)
    x = signal.lfilter([1], [1, -0.6], (37 * t**2 + 11 * t) % 101 / 101 - 0.5)
    for blocks, expected in (("stationary", 9.329960051), ("circular", 10.680138153)):
        for scale in (1, 1e30):
            assert resampling.optimal_block_length(scale * x, blocks) == pytest.approx(expected, rel=1e-5)
    assert resampling.optimal_block_length(np.ones(50)) == 1


def test_block_lengths_equal_archs():
    series = autoregression((100, 500)).T
    ours, theirs = resampling.optimal_block_length(series), arch.optimal_block_length(series)["stationary"]
    assert (
        np.isclose(ours, np.maximum(theirs, 1), rtol=1e-4).mean() >= 0.9
    )  # arch scales correlations otherwise


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 2.5, 40])
@pytest.mark.filterwarnings("ignore:Fewer than three blocks")
def test_stationary_blocks_restart_at_the_right_rate_and_favour_no_row(length):
    blocks = as_blocks(length, "stationary", (np.zeros(100),))
    rows = np.asarray(jax.vmap(blocks.indices)(jax.random.bits(KEY, (4000, 2))))
    breaks = (np.diff(rows) % 100 != 1).sum(axis=0)
    assert (abs(stats.binom.cdf(breaks, 4000, 0.99 / length) - 0.5) < 0.5 - 1e-6).all()
    assert stats.chisquare(np.bincount(rows[:, -1], minlength=100)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("blocks", "peer"), [("stationary", arch.StationaryBootstrap), ("circular", arch.CircularBlockBootstrap)]
)
def test_block_bootstraps_agree_with_arch(blocks, peer):
    x, options = autoregression(503), {"block_length": 12, "blocks": blocks, "n_resamples": 3000}
    fast = resampling.bootstrap(KEY, jnp.mean, x, **options)
    general = resampling.bootstrap(KEY, lambda x, y: (x + y).mean() / 2, x, x, **options)
    np.testing.assert_allclose(fast.replicates, general.replicates, atol=1e-5)
    assert stats.ks_2samp(fast.replicates, peer(12, x, seed=0).apply(np.mean, 3000)[:, 0]).pvalue > 1e-3
    for method in ("bca", "studentized"):
        with pytest.raises(ValueError, match="iid, which blocks"):
            fast.interval(0.1, method)


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize("blocks", ["stationary", "circular"])
def test_automatic_blocks_find_the_true_error_eagerly_and_under_jit(blocks):
    def error(x):
        return resampling.bootstrap(
            KEY, jnp.mean, x, block_length="auto", blocks=blocks, n_resamples=300
        ).standard_error

    x = autoregression(60_000).astype(np.float32)
    assert error(x) == pytest.approx(5 / 60_000**0.5, rel=0.2)
    assert jax.jit(error)(x) == pytest.approx(float(error(x)), rel=1e-3)


def test_unpaired_series_get_their_own_blocks():
    x = autoregression(300)
    result = resampling.bootstrap(
        KEY, lambda a, b: jnp.stack([a.mean(), b.mean()]), x, x, paired=False, block_length=9, n_resamples=999
    )
    assert abs(np.corrcoef(result.replicates.T)[0, 1]) < 0.12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_length": 0.5}, "between 1 and"),
        ({"block_length": 11}, "between 1 and"),
        ({"block_length": 2.5, "blocks": "circular"}, "whole"),
        ({"block_length": "automatic"}, "'auto'"),
        ({"blocks": "circular"}, "without block_length"),
        ({"block_length": 2, "clusters": np.arange(10)}, "neither clusters"),
    ],
)
def test_wrong_blocks_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        resampling.bootstrap(KEY, jnp.mean, GAPS, **options)


@pytest.mark.filterwarnings("ignore:So few tapered lags", "ignore:The series is under 20")
def test_diebold_mariano():
    plain = resampling.diebold_mariano(GAPS, 0 * GAPS, lags=2, corrected=False)
    assert plain.statistic == pytest.approx(5.231055742, rel=1e-5)
    assert plain.p_value == pytest.approx(stats.norm.sf(5.231055742), rel=1e-3)
    small = resampling.diebold_mariano(GAPS + 1e9, 0 * GAPS + 1e9, lags=1, horizon=2, alternative="two-sided")
    assert small[:2] == pytest.approx((3.025009385, 0.014362299), rel=1e-5)
    assert resampling.diebold_mariano(GAPS, GAPS, alternative="two-sided").p_value == pytest.approx(1)
    with pytest.raises(ValueError, match="below the number"):
        resampling.diebold_mariano(GAPS, GAPS, horizon=10)


@pytest.mark.parametrize("n", [2, 3, 30, 100_000])
def test_diebold_mariano_has_students_tails(n):
    for shift in (-1, 0, 8):
        gaps = autoregression(n, 0) + shift / n**0.5
        result = resampling.diebold_mariano(gaps, 0 * gaps, lags=0, alternative="less")
        expected = stats.ttest_1samp(gaps, 0, alternative="less")
        assert result[:2] == pytest.approx(tuple(expected), rel=2e-4)


@pytest.mark.parametrize("method", ["range", "max"])
def test_reference_confidence_set(method):
    losses = np.array(
        [[1, 1.3, 0.7, 1.1, 0.9, 1.4], [1.2, 1.13, 1, 1.5, 0.8, 1.371], [1.7, 1.2, 1.4, 1, 1.6, 1.5]]
    )
    rows = np.array(
        [np.add.outer(starts, [0, 1]).ravel() % 6 for starts in itertools.product(range(6), repeat=3)]
    )
    means = losses.mean(axis=1)
    dropped, hits = eliminate(
        jnp.asarray(means), jnp.asarray(losses[:, rows].mean(axis=2) - means[:, None]), method
    )
    assert dropped.tolist() == [2, 1, 0] and hits.tolist() == [0, 32, 216]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "theirs"), [("range", "R"), ("max", "max")])
@pytest.mark.filterwarnings("ignore:The differences depend strongly")
def test_the_confidence_set_equals_archs_on_its_resamples(method, theirs):
    losses = autoregression((7, 300), 0.5) + np.linspace(0, 0.6, 7)[:, None]
    peer = arch.MCS(losses.T, 0.1, 2000, 6, theirs, seed=0)
    peer._store_index = True
    peer.compute()
    expected, means = peer.pvalues.sort_index()["Pvalue"], losses.mean(axis=1)
    errors = losses[:, np.array(peer._bootstrap_indices)].mean(axis=2) - means[:, None]
    dropped, hits = eliminate(jnp.asarray(means), jnp.asarray(errors), method)
    np.testing.assert_allclose(np.maximum.accumulate(hits) / 2000, expected[np.asarray(dropped)], atol=1e-3)
    ours = resampling.model_confidence_set(KEY, losses, [0.1, 0.5], method=method, block_length=6)
    np.testing.assert_allclose(ours.p_values, expected, atol=0.05)
    np.testing.assert_array_equal(ours.included, ours.p_values[:, None] >= np.array([0.1, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["range", "max"])
def test_equal_best_models_all_stay(method):
    best, other = autoregression((2, 200), 0)
    named = {"worse": other + 1, "a": best, "b": best, "c": best, "shifted": best + 1}
    result = resampling.model_confidence_set(KEY, named, 0.1, method=method, n_resamples=199)
    assert [name for name, kept in result.included.items() if kept] == ["a", "b", "c"]
    assert result.p_values["b"] == 1 and result.p_values["worse"] == pytest.approx(1 / 200)


@pytest.mark.slow
def test_a_confidence_set_of_one_model_or_from_too_little():
    assert resampling.model_confidence_set(KEY, [GAPS], 0.1, n_resamples=99).included.tolist() == [True]
    with pytest.raises(ValueError, match="n >= 2"):
        resampling.model_confidence_set(KEY, [[1.0], [2.0]], 0.1)
    with pytest.warns(lal.UsageWarning, match="n_resamples >= 100"):
        resampling.model_confidence_set(KEY, [GAPS, GAPS + 1], 0.01, n_resamples=99)


@pytest.mark.slow
def test_a_diverged_model_does_not_change_the_verdict_on_the_others():
    rng = np.random.default_rng(0)
    good, diverged = rng.exponential(0.1, (2, 500)) + np.array([[0], [0.03]]), rng.normal(1e7, 1e5, (1, 500))
    alone = resampling.model_confidence_set(KEY, good, 0.1, block_length=1).p_values[1]
    for losses, worse in ((np.vstack([diverged, good]), 2), (np.vstack([good, diverged]), 1)):
        assert (
            resampling.model_confidence_set(KEY, losses, 0.1, block_length=1).p_values[worse] == alone < 0.1
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The differences depend strongly")
def test_a_noisy_model_does_not_hide_the_others_dependence():
    x, noise = autoregression(1000).reshape(2, 500), np.random.default_rng(1).exponential(30, (1, 500))
    losses = np.vstack([noise + 100, x])
    length = float(resampling.optimal_block_length(x[0] - x[1]))
    automatic, chosen = (
        resampling.model_confidence_set(KEY, losses, 0.1, block_length=b).p_values for b in ("auto", length)
    )
    assert length > 5
    np.testing.assert_allclose(automatic, chosen, atol=0.01)


def test_blocks_as_long_as_the_series_warn():
    with pytest.warns(lal.UsageWarning, match="Fewer than three blocks"):
        resampling.bootstrap(KEY, jnp.mean, autoregression(50), block_length=50, blocks="circular")
