"""Several outputs, weights, and labels that are text."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lal_jax as lal
from lal_jax import conformal as cf
from lal_jax.conformal import _labels
from tests.reference import binomial_room

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
Y = np.arange(1.0, 20)[:, None] * [1, 10]


def test_each_output_gets_its_own_width():
    assert cf.fit_intervals(Y, 0 * Y, 0.1).predict([0, 0]).high.tolist() == [18, 180]
    assert cf.fit_quantile_intervals(Y, 0 * Y, 0 * Y + 1, 0.1).predict([0, 0], [1, 1]).low.tolist() == [
        -17,
        -179,
    ]


def test_joint_intervals_use_the_worst_scaled_output():
    crossed = np.c_[Y[:, 0], Y[::-1, 1]]
    rule = cf.fit_intervals(crossed, 0 * Y, 0.2, joint=True, scale=[1, 10])
    worst = np.sort((crossed / [1, 10]).max(axis=1))[15]
    np.testing.assert_allclose(rule.predict([0, 0], scale=[1, 10]).high, [worst, 10 * worst], rtol=2e-6)


@pytest.mark.slow
def test_only_joint_intervals_cover_all_horizons_together():
    def covered(key):
        y = jax.random.normal(key, (20, 4))
        rules = [cf.fit_intervals(y[1:], 0 * y[1:], 0.1, joint=joint) for joint in (True, False)]
        return [jnp.all(abs(y[0]) <= rule.predict(jnp.zeros(4)).high) for rule in rules]

    joint, separate = lal.monte_carlo(KEY, covered, 20_000).mean
    assert abs(joint - 0.9) < binomial_room(0.9, 20_000) and abs(separate - 0.9**4) < binomial_room(
        0.66, 20_000
    )


def test_weights_give_the_weighted_limit_of_the_scores():
    weights, new = RNG.uniform(0.5, 2, 19), np.array([0.1, 1, 50])
    expected = lal.weighted_limit(Y.T, 0.2, weights=weights, test_weight=new)
    rule = cf.fit_intervals(Y, 0 * Y, 0.2, weights=weights)
    np.testing.assert_array_equal(rule.predict(np.zeros((3, 2)), weights=new).high, expected.T)
    with pytest.raises(ValueError, match="was calibrated with weights"):
        rule.predict(np.zeros((3, 2)))


@pytest.mark.slow
def test_weights_restore_coverage_under_a_shift():
    def covered(key):
        x_key, y_key, label_key = jax.random.split(key, 3)
        x = jax.random.normal(x_key, (100,)).at[0].add(1)  # the new point comes first
        y, weights = jnp.exp(x) * jax.random.normal(y_key, (100,)), jnp.exp(x)
        labels = jax.random.bernoulli(label_key, jax.nn.sigmoid(2 * x - 3)).astype(int)
        table = jax.nn.softmax(jnp.stack([jnp.ones(100), x / 9], axis=1))
        weighted = cf.fit_intervals(y[1:], 0 * y[1:], 0.2, weights=weights[1:]).predict(
            0.0, weights=weights[0]
        )
        sets = cf.fit_label_sets(labels[1:], table[1:], 0.2, weights=weights[1:]).predict(
            table[0], weights=weights[0]
        )
        plain = cf.fit_intervals(y[1:], 0 * y[1:], 0.2).predict(0.0)
        return abs(y[0]) <= weighted.high, sets[labels[0]], abs(y[0]) <= plain.high

    intervals, sets, plain = lal.monte_carlo(KEY, covered, 10_000).mean
    assert min(intervals, sets) > 0.8 - binomial_room(0.8, 10_000) > plain


def test_groups_may_be_text():
    groups = pd.Series(["b", "a"] * 19, dtype="category")
    rule = cf.fit_intervals(Y.ravel(), np.zeros(38), 0.1, groups=groups)
    assert rule.predict(np.zeros(3), groups=["a", "b", "unseen"]).high.tolist() == [180, 18, np.inf]


def test_classes_give_the_order_of_text_labels():
    classes = np.array(sorted(map(str, range(12))))  # as scikit-learn orders them
    places, table = RNG.integers(0, 12, 40), RNG.dirichlet(np.ones(12), 40)
    labels, expected = pd.Series(classes[places], dtype=object), cf.fit_label_sets(places, table, 0.2)
    assert cf.fit_label_sets(labels, table, 0.2, classes=classes).threshold == expected.threshold
    assert (
        cf.fit_label_sets(labels, pd.DataFrame(table, columns=classes), 0.2).threshold == expected.threshold
    )
    sets = expected.predict(table)
    assert cf.summarize(labels, sets, classes=classes) == cf.summarize(places, sets)
    np.testing.assert_array_equal(
        lal.scores.brier_categorical(labels, table, classes=classes),
        lal.scores.brier_categorical(places, table),
    )
    for call in (lambda: cf.fit_label_sets(labels, table, 0.2), lambda: lal.scores.zero_one(labels, table)):
        with pytest.warns(lal.UsageWarning, match="holds text.*classes="):
            call()
    with pytest.raises(ValueError, match="'cat', which is not among"):
        lal.scores.zero_one(["cat"], table[:1], classes=classes)


def test_jackknife_plus_names_the_folds_that_it_cannot_use():
    with pytest.raises(ValueError, match="leave_future_out"):
        cf.jackknife_plus(Y[:, 0], Y[:, 1], np.zeros(3), 0.1, folds=lal.resampling.leave_future_out(19, 3))


def test_the_accelerators_rank_labels_as_a_sort_does():
    probabilities = np.random.default_rng(0).multinomial(16, [1 / 7] * 7, 50).astype(np.float32) / 16
    forms = _labels._ranked_by_pairs, _labels._ranked_by_sorting
    np.testing.assert_array_equal(*(jax.jit(form)(probabilities) for form in forms))
