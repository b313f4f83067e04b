import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lal_jax as lal
from lal_jax.risk import _procedures, calibrate, certify
from tests import needs
from tests.limits.test_mean import X, gaffke_p
from tests.parallel.test_sweep import mesh_of

mapie = needs.optional("mapie.risk_control.methods")

KEY = jax.random.key(0)
ERRORS = np.arange(100)[None] < np.array([30, 14, 9, 6, 3])[:, None]


def assert_just_above(p, exact):
    assert np.all((np.multiply(exact, 1 - 1e-5) <= p) & (p <= np.multiply(exact, 1.0005)))


def test_calibrate_equals_the_reference_and_meets_a_tie():
    result = calibrate(ERRORS, [0.1, 0.05])
    np.testing.assert_allclose(
        result.bounds, [0.306930693, 0.148514851, 0.099009901, 0.069306931, 0.03960396], 1e-6
    )
    assert result.index.tolist() == [2, 4]
    assert calibrate(np.arange(9)[None] < np.array([[3], [1], [0]]), 0.2).index == 1
    assert calibrate([[0, 1, 1], [1, 0, 0], [0, 0, 0]], 0.8).bounds.tolist() == [1, 0.5, 0.25]


def test_when_nothing_passes_it_says_so():
    with pytest.warns(lal.UsageWarning, match="No candidate meets"):
        assert calibrate(ERRORS, 0.01)[:2] == (-1, False)
    with pytest.warns(lal.UsageWarning, match="safest must come last"):
        calibrate(ERRORS[::-1], 0.1)
    with pytest.warns(lal.UsageWarning, match="No candidate is certified"):
        assert not certify(ERRORS, 0.02, 0.1).certified.any()


@pytest.mark.slow
def test_p_values_equal_the_references():
    result = certify(ERRORS, 0.15, 0.1, method="hoeffding_bentkus")
    assert_just_above(result.p_values, [1, 0.960828622, 0.149762736, 0.012781387, 0.000252396])
    assert_just_above(certify(ERRORS, 0.15, 0.1).p_values, stats.binom.cdf(ERRORS.sum(axis=1), 100, 0.15))
    assert_just_above(certify([X], 0.3, 0.1).p_values, 0.031237151)
    assert_just_above(certify([X], 0.4, 0.1, method="hoeffding_bentkus").p_values, 0.046708305)
    assert_just_above(certify([np.arange(1, 51)], 48.5, 0.2, beta=0.9).p_values, 0.111728756)


@pytest.mark.filterwarnings("ignore:No candidate")
@given(st.integers(0, 2**32), st.floats(0.02, 0.98))
def test_p_values_equal_exact_ones_on_either_side_of_the_mean(seed, target):
    rng = np.random.default_rng(seed)
    losses = (rng.random((1, 30)) ** rng.choice([0.2, 1, 9])).astype(np.float32)
    exact = gaffke_p(losses[0], target)
    assert exact * (1 - 1e-5) <= certify(losses, target, 0.1).p_values <= exact * 1.01 + 1e-30
    errors = rng.random((5, 100)) < target * rng.uniform(0.5, 1.2)
    p, exact = certify(errors, target, 0.1).p_values, stats.binom.cdf(errors.sum(axis=1), 100, target)
    assert np.all(p >= exact * (1 - 1e-5)) and np.all(p <= exact * 1.001 + 1e-7)


@pytest.mark.parametrize(
    ("name", "expected"), [("bonferroni", [0]), ("holm", [0, 2, 4]), ("fixed_sequence", [0, 1, 2])]
)
def test_procedures_equal_the_reference(name, expected):
    assert (
        np.flatnonzero(
            getattr(_procedures, name)(jnp.array([0.001, 0.04, 0.012, 0.2, 0.015]), jnp.array([0.05]))
        ).tolist()
        == expected
    )


@pytest.mark.exhaustive
def test_several_constraints_from_a_sweep_with_a_diverged_candidate():
    def losses(point):
        return {"error": jnp.arange(100) < point["errors"], "delay": jnp.arange(100.0) * point["pace"]}

    results = lal.sweep(losses, lal.grid(errors=[0, 30], pace=[1.0, 2.0, np.nan]))
    for options in ({}, {"procedure": "split", "key": KEY}):
        found = certify(results, {"error": 0.15, "delay": 98}, 0.05, beta={"delay": 0.8}, **options)
        assert found.certified.tolist() == [True] + [False] * 5
        assert np.isnan(found.p_values).tolist() == [False, False, True] * 2
    as_tuple = certify((results["error"], results["delay"]), (0.15, 98), 0.05, beta=(None, 0.8))
    assert as_tuple.certified.sum() == 1
    with pytest.raises(ValueError, match="must name the constraints"):
        certify(results, {"error": 0.15}, 0.05)


@pytest.mark.slow
def test_the_picture_marks_the_certified_thresholds():
    ax = lal.plot.risk([5, 4, 3, 2, 1], ERRORS, 0.15, 0.1)
    assert ax.lines[-1].get_xdata().tolist() == [1, 2]


LAWS = {
    "two-point": (lambda key, shape: jax.random.bernoulli(key, 0.3, shape), 0.3),
    "skewed": (lambda key, shape: jax.random.uniform(key, shape) ** 9, 0.1),
    "tied": (lambda key, shape: jax.random.randint(key, shape, 0, 5) / 4, 0.5),
}


def kept(trial, runs, target=0.9):
    """Exact binomial intervals, which a valid method fails with probability at most 0.001."""
    return lal.check_coverage(KEY, trial, runs, target=target, significance=0.001, mesh=mesh_of(1))


@pytest.mark.guarantee
@pytest.mark.parametrize(("n", "runs"), [(10, 2000), (300, 1000), (10_000, 200)])
def test_every_method_keeps_its_level(n, runs):
    def trial(key):
        rows, means = (
            jnp.stack([draw(key, (3, n)) for draw, _ in LAWS.values()]),
            jnp.array([mean for _, mean in LAWS.values()]),
        )
        results = {}
        for method, shuffle in (
            ("gaffke", None),
            ("hoeffding_bentkus", None),
            ("betting", jax.random.fold_in(key, 1)),
        ):
            results[method] = lal.mean_limit(rows[:, 0], 0.1, upper=1, method=method, key=shuffle) >= means
            wrong = jax.vmap(functools.partial(certify, alpha=0.1, method=method, key=shuffle))(
                rows, means
            ).certified
            results[f"certify, {method}"] = ~wrong.any(axis=1)
        for name, options in (("fixed_sequence", {}), ("split", {"key": jax.random.fold_in(key, 2)})):
            results[name] = ~jax.vmap(functools.partial(certify, alpha=0.1, procedure=name, **options))(
                rows, means
            ).certified.any(axis=1)
        return results

    assert kept(trial, runs).consistent


@pytest.mark.slow
def test_calibrate_keeps_the_expected_loss():
    def new_loss(key):
        losses = jax.random.uniform(key, (1, 20)) > jnp.linspace(0, 1, 101)[:, None]
        return losses[calibrate(losses[:, 1:], 0.1).index, 0]

    estimate = lal.monte_carlo(KEY, new_loss, 20_000)
    assert 0.085 < estimate.mean < 0.1 + 3 * estimate.standard_error


@pytest.mark.exhaustive
@pytest.mark.parametrize("n", [100, 1000])
def test_mean_limit_is_on_average_tighter_than_mapies_valid_bounds(n):
    losses, grid = np.random.default_rng(0).beta(1, 9, (n, 50)), np.linspace(0.05, 0.4, 3501)
    theirs = [
        mapie.get_r_hat_plus(losses, np.linspace(0, 1, 50), "rcps", bound, 0.05, 0.25)[1]
        for bound in ("hoeffding", "bernstein")
    ]
    p_values = mapie.compute_hoeffding_bentkus_p_value(losses.mean(axis=0), n, grid)
    theirs.append(grid[np.argmax(p_values <= 0.05, axis=1)])
    assert lal.mean_limit(losses.T, 0.05, upper=1).mean() < np.mean(theirs, axis=1).min()


def test_a_sequence_in_the_wrong_order_says_so():
    with pytest.warns(lal.UsageWarning, match="safest first"):
        certify(np.arange(100) < np.array([[30], [0]]), 0.15, 0.1, procedure="fixed_sequence")


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, 2.0, -1.0])
def test_under_split_a_bad_loss_in_the_testing_half_has_no_say_in_the_order(bad):
    """The first candidate looks best on the half that orders and fails its test, which ends the sequence."""
    split = jax.jit(lambda losses: certify(losses, 0.3, 0.1, procedure="split", key=KEY))
    tests = np.asarray(jax.random.permutation(jax.random.fold_in(KEY, 0), 100)) % 2 == 1
    losses = np.stack([tests, np.full(100, 0.05)]).astype(np.float32)
    assert split(losses).certified.tolist() == [False, False]
    losses[0, np.argmax(tests)] = bad
    assert split(losses).certified.tolist() == [False, False]

    # If it passes even with the worst loss in that place, the sequence goes on without certifying it.
    losses[0, losses[0] == 1] = 0
    found = split(losses)
    assert found.certified.tolist() == [False, True] and np.isnan(found.p_values).tolist() == [True, False]
