import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax import conformal as cf
from tests.reference import binomial_room

KEY = jax.random.key(0)


def inside(y, interval):
    return (interval.low <= y) & (y <= interval.high)


def intervals_cover(key):
    x, noise = jax.random.normal(key, (2, 50))
    y, scale, zero, groups = x * noise, jnp.abs(x) + 0.1, jnp.zeros(50), (x > 0.5).astype(int)
    plain = cf.fit_intervals(y[1:], zero[1:], 0.2).predict(0.0)
    scaled = cf.fit_intervals(y[1:], zero[1:], 0.2, scale=scale[1:]).predict(0.0, scale=scale[0])
    quantile = cf.fit_quantile_intervals(y[1:], -2 * scale[1:], 2 * scale[1:], 0.2).predict(
        -2 * scale[0], 2 * scale[0]
    )
    others = (y[1:].sum() - y[1:]) / 48
    grouped = cf.fit_intervals(y[1:], zero[1:], 0.2, groups=groups[1:], n_groups=2).predict(
        0.0, groups=groups[0]
    )
    many = cf.fit_intervals(y[10:], zero[10:], 0.2, beta=0.8, m=10).predict(zero[:10])
    p = cf.p_value(jnp.round(y[1:]), jnp.round(y[0]), key=jax.random.fold_in(key, 1))
    return {
        "exact": jnp.stack([*(inside(y[0], i) for i in (plain, scaled, quantile)), p > 0.2]),
        "at least": jnp.stack([inside(y[0], grouped), inside(y[:10], many).sum() >= 8]),
        "jackknife": inside(y[0], cf.jackknife_plus(y[1:], others, others, 0.1)),
    }


def sets_cover(key):
    logit_key, label_key = jax.random.split(key)
    logits = jax.random.normal(logit_key, (50, 4))
    labels, p = jax.random.categorical(label_key, 2 * logits), jax.nn.softmax(logits)

    def covered(**options):
        rule = cf.fit_label_sets(labels[1:], p[1:], 0.2, **options)
        return rule.predict(p[0], key=options.get("key"))[labels[0]]

    return {
        "exact": jnp.stack(
            [
                covered(),
                covered(method="aps", key=jax.random.fold_in(key, 7)),
                covered(method="raps", key=jax.random.fold_in(key, 7)),
            ]
        ),
        "at least": jnp.stack([covered(method="aps"), covered(method="raps"), covered(by_class=True)]),
    }


@pytest.mark.guarantee
@pytest.mark.parametrize("trial", [intervals_cover, sets_cover])
def test_simulated_coverage(trial):
    coverage, room = lal.monte_carlo(KEY, trial, 40_000).mean, binomial_room(0.8, 40_000)
    assert np.abs(coverage["exact"] - 0.8).max() < room
    assert all(np.all(value > 0.8 - room) for value in coverage.values())


@pytest.mark.filterwarnings("ignore:Every limit")
def test_groups_equal_limit_on_each_group():
    rng = np.random.default_rng(0)
    y, groups, alphas = rng.random(200, np.float32), np.r_[rng.choice([0, 3], 198), 2, 2], [0.1, 0.3]

    def high(groups):
        rule = cf.fit_intervals(y, 0 * y, alphas, beta=0.8, m=20, groups=groups, n_groups=4)
        return rule.predict(np.zeros(6), groups=np.arange(6)).high

    expected = [lal.limit(y[groups == g], alphas, beta=0.8, m=20) for g in range(6)]
    assert np.isinf(expected[2]).all()
    np.testing.assert_array_equal(high(groups), expected)
    np.testing.assert_array_equal(jax.jit(high)(groups), expected)
    assert np.isnan(jax.jit(high)(groups + 1)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scaled", [False, True])
def test_rounding_never_loses_a_tie_at_an_end(dtype, scaled):
    y, prediction, scale = (np.random.default_rng(0).integers(1, 999, (3, 300)) / 10).astype(dtype)
    options = {"scale": scale, "groups": np.arange(300)} if scaled else {"groups": np.arange(300)}
    low, high = map(
        np.asarray, cf.fit_intervals(y, prediction, 0.5, **options).predict(prediction, **options)
    )
    assert np.all((low <= y) & (y <= high))
    np.testing.assert_allclose(high - low, 2 * abs(y - prediction), atol=2e-4)


def test_decimal_ties_survive_at_any_location():
    prediction = np.arange(2000.0)
    high = cf.fit_intervals([0.3] * 9, np.zeros(9), 0.2).predict(prediction).high
    assert np.all(prediction + 0.3 <= np.asarray(high))


def test_a_rare_class_is_always_included():
    probabilities = np.tile([0.9, 0.06, 0.04], (21, 1))
    rule = cf.fit_label_sets([0] * 20 + [1], probabilities, 0.1, by_class=True)
    assert rule.predict([[0.95, 0.05, 0], [0.5, 0.5, 0]]).tolist() == [[True] * 3, [False, True, True]]


def test_p_values_count_ties_and_agree_with_limit():
    losses, new = np.random.default_rng(0).integers(0, 30, (2, 49))
    p = cf.p_value(losses, new)
    np.testing.assert_array_equal(p, np.float32(((losses >= new[:, None]).sum(axis=1) + 1) / 50))
    np.testing.assert_array_equal(p > 0.2, new <= lal.limit(losses, 0.2))


def test_summaries():
    interval = cf.Interval(np.array([0.0, 0.0, 3.0]), np.array([1.0, 5.0, 2.0]))
    np.testing.assert_allclose(cf.summarize([1, 6, 2], interval), [1 / 3, 2])
    assert cf.summarize([1, np.nan, 2], interval, where=[True, False, False]) == (1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: cf.fit_intervals(y, y[:, None], 0.1), r"\(9,\) and \(9, 1\)"),
        (lambda y: cf.fit_intervals(y, y, 0.1, scale=0 * y), "scale must be"),
        (lambda y: cf.fit_intervals(y, y, 0.1, scale=y).predict(y), "was calibrated with scale"),
        (lambda y: cf.fit_intervals(y, y, 0.1).predict(y, groups=y), "was not calibrated with groups"),
        (lambda y: cf.fit_intervals(y, y, 0.1, groups=-y), "groups must be whole"),
        (lambda y: cf.fit_label_sets(y, np.full((9, 2), 3.0), 0.1), "softmax"),
        (lambda y: cf.fit_label_sets(2 * y, np.full((9, 2), 0.5), 0.1), "labels must be"),
        (lambda y: cf.jackknife_plus(y, y, np.ones((3, 9)), 0.1), "pass folds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones(9))


def test_p_values_keep_ties_across_precisions():
    for value in (0.7, 0.1):
        assert cf.p_value(jnp.full(9, value), value) == 1 == cf.p_value([value] * 9, jnp.asarray(value))


def test_invalid_traced_probabilities_keep_every_label():
    sets = jax.jit(lambda p: cf.fit_label_sets([0] * 9, jnp.tile(p, (9, 1)), 0.2).predict(p))
    assert sets(jnp.array([0.9, 0.1])).tolist() == [True, False] and sets(jnp.array([2.0, -1.0])).all()


def test_a_batch_of_rules_is_refused_outside_vmap():
    with pytest.raises(ValueError, match="batch of rules"):
        jax.vmap(lambda y: cf.fit_intervals(y, 0 * y, 0.2))(jnp.ones((2, 9))).predict(0.0)


def test_cv_plus_takes_folds_and_no_data_gives_the_whole_line():
    y, folds = np.arange(9.0), lal.resampling.k_fold(KEY, 9, 3)
    given, labels = (cf.jackknife_plus(y, 0 * y, [1, 2, 3], 0.2, folds=f) for f in (folds, folds.labels))
    assert given == labels and cf.jackknife_plus([], [], [], 0.2) == (-np.inf, np.inf)
