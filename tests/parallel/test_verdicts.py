import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import lal_jax as lal
from lal_jax.parallel._sequential import SequentialTest
from tests.parallel.test_sweep import mesh_of

KEY = jax.random.key(0)
DESIGN = SequentialTest(np.array([0.95]), 0.01, 0.01)


def covers(key, share):
    return jax.random.uniform(key) < share


def checked(share, n_runs, key=KEY, **options):
    return lal.check_coverage(key, covers, n_runs, share, **{"target": 0.95} | options)


@pytest.mark.slow
def test_a_failed_check_is_false_and_a_weak_one_says_how_weak():
    assert checked(0.95, 1000) and not checked(0.5, 1000)
    weak = checked(0.94, 1000)
    assert (weak.verdict, weak.n_runs, checked(0.5, 1000).verdict) == ("undecided", 1000, "too low")
    assert f"a coverage as low as {weak.low:.4g}" in repr(weak)
    assert jax.tree.structure(weak) == jax.tree.structure(checked(0.94, 50))
    strict = checked(0.94, 1000, tolerance=0.005)
    assert (strict.verdict, bool(strict)) == ("undecided", False) and "about 53,000 runs" in repr(strict)


def test_verdicts_follow_the_exact_bounds_also_under_jit_and_vmap():
    shares = np.float32([0.9, 0.94, 0.95, 0.99])
    check = jax.jit(jax.vmap(lambda share: checked(share, 3000, tolerance=0.01)))(shares)
    hits = np.round(np.asarray(check.coverage, float) * 3000).astype(int)
    ends = [stats.binomtest(k, 3000).proportion_ci(0.99) for k in hits]
    expected = ["too low" if high < 0.95 else "holds" if low >= 0.94 else "undecided" for low, high in ends]
    assert check.verdict.tolist() == expected and len(set(expected)) == 3
    assert check.n_runs.tolist() == [3000] * 4


@pytest.mark.parametrize(("target", "tolerance"), [(0.95, 0.01), (0.5, 0.05), (0.99, 0.02), (1, 0.01)])
def test_the_runs_needed_leave_nothing_undecided_and_are_not_many_more_than_that_takes(target, tolerance):
    def undecided(n):
        hits = np.arange(1, n + 1)
        high = np.nan_to_num(stats.beta.ppf(0.995, hits + 1, n - hits), nan=1)
        return ((high >= target) & (stats.beta.ppf(0.005, hits, n - hits + 1) < target - tolerance)).any()

    needed = int(checked(0.5, 100, target=target, tolerance=tolerance).runs_needed)
    assert not undecided(needed) and undecided(int(0.6 * needed))


@pytest.mark.parametrize(
    ("coverage", "mean_runs", "too_low"),
    [
        (0.99, 242, 0),
        (0.96, 1615, 0),
        (0.95, 5572, 0.0053),
        (0.945, 11_301, 0.53),
        (0.94, 5360, 0.9937),
        (0.919, 863, 1),
    ],
)
def test_the_sequential_design_by_exact_recursion(coverage, mean_runs, too_low):
    going, runs, mean, refuted = np.ones(1), 0, 0, 0  # by the number of misses
    step = stats.binom.pmf(np.arange(101), 100, 1 - coverage)
    while going.any():
        going, runs = np.convolve(going, step), runs + 100
        misses = np.flatnonzero(going)
        holds, low, _ = DESIGN.findings(runs - misses[:, None], misses[:, None])
        mean, refuted = mean + runs * going[misses[holds | low]].sum(), refuted + going[misses[low]].sum()
        going[misses[holds | low]] = 0
    assert runs <= 24_800 == pytest.approx(DESIGN.most_runs(), rel=0.05)
    assert round(mean) == mean_runs and refuted == pytest.approx(
        too_low, abs=0.005 if too_low == 0.53 else 5e-5
    )


def by_the_formula(covered):
    """The run and the verdict for target 0.95, tolerance 0.01 and significance 0.01."""

    def evidence(k, n, null, other):
        rates = special.expit(
            special.logit(null) + np.array([0.5, 1, 3, 9]) * (special.logit(other) - special.logit(null))
        )
        return (
            np.array([2, 4, 1, 1])
            / 8
            @ np.exp(k * np.log(rates / null) + (n - k) * np.log((1 - rates) / (1 - null)))
        )

    for n in range(100, len(covered) + 1, 100):
        misses = n - covered[:n].sum(axis=0)
        if any(evidence(k, n, 0.05, 0.06) >= 100 * len(misses) for k in misses):
            return n, "too low"
        if all(evidence(k, n, 0.06, 0.05) >= 100 for k in misses):
            return n, "holds"


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "batch_size"), [(1, None), (1, 37), (4, None), (4, 1000)])
@pytest.mark.parametrize("shares", [[0.95, 0.97], [0.99, 0.93]])
def test_a_sequential_check_stops_at_the_same_run_on_any_devices_and_blocks(shares, devices, batch_size):
    shares = np.float32(shares)
    covered = np.asarray(jax.vmap(lambda i: covers(jax.random.fold_in(KEY, i), shares))(jnp.arange(30_000)))
    check = checked(
        shares, 10**9, tolerance=0.01, sequential=True, mesh=mesh_of(devices), batch_size=batch_size
    )
    assert (check.n_runs, check.verdict) == by_the_formula(covered)
    np.testing.assert_allclose(check.coverage, covered[: check.n_runs].mean(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_sequential_checks_agree_with_their_design_and_their_intervals_hold():
    options = {"tolerance": 0.01, "sequential": True, "mesh": mesh_of(1)}
    checks = [checked(0.94, 10**6, jax.random.key(seed), **options) for seed in range(200)]
    runs, allowed = [int(check.n_runs) for check in checks], stats.binom.ppf(0.999, 200, 0.01)
    assert np.mean(runs) == pytest.approx(5360, abs=4 * stats.sem(runs))
    assert sum(map(bool, checks)) <= allowed >= sum(not x.low <= 0.94 <= x.high for x in checks)


def test_a_sequential_check_that_runs_out_says_so_and_can_be_given_more_runs(tmp_path):
    options = {"tolerance": 0.01, "sequential": True}
    short = checked(0.95, 250, checkpoint=tmp_path, **options)
    assert (short.verdict, short.n_runs) == ("undecided", 250) and "about 26,000 runs" in repr(short)
    assert (
        checked(0.95, 10**5, checkpoint=tmp_path, **options).n_runs == checked(0.95, 10**5, **options).n_runs
    )
    assert checked(1.0, 10**5, target=1, **options).verdict == "holds"
    assert checked(0.99, 10**5, target=1, **options).verdict == "too low"


@pytest.mark.parametrize("sequential", [False, True])
def test_a_check_with_nan_never_holds(sequential):
    def trial(key):
        return {"a": jnp.where(covers(key, 0.9), 1, jnp.nan)}

    check = lal.check_coverage(KEY, trial, 5000, target=0.5, tolerance=0.1, sequential=sequential)
    assert (check.verdict, bool(check), check.n_runs) == ("undecided", False, 100 if sequential else 5000)
    assert "n_nan" in repr(check)


RNG = np.random.default_rng(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trial", "n_runs", "message"),
    [
        (lambda key: RNG.random() < 0.5, 10_000, "ignores its key"),
        (lambda key: covers(key, RNG.random()), 10_000, "drew from NumPy"),
        (lambda key: covers(key, RNG.random(20)).any(), 10_000, "drew from NumPy"),
        (jax.random.bernoulli, 2, "could not have failed"),
    ],
)
def test_a_check_that_means_nothing_is_told(trial, n_runs, message):
    with pytest.warns(lal.UsageWarning, match=message):
        lal.check_coverage(KEY, trial, n_runs, target=0.9)


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.01}, {"tolerance": 0.01, "sequential": True}])
def test_alpha_as_the_target_is_told_but_a_low_target_is_not(options):
    with pytest.warns(lal.UsageWarning, match="target is the promised coverage"):
        checked(0.5, 1000, target=0.05, **options)
    assert checked(0.1, 1000, target=0.05, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: checked(0.9, 100, sequential=True), "needs a tolerance"),
        (lambda: checked(0.9, 100, tolerance=0), "tolerance must lie"),
        (lambda: checked(0.9, 100, tolerance=1, sequential=True), "tolerance must lie"),
        (lambda: jax.jit(lambda: checked(0.9, 100, tolerance=0.1, sequential=True))(), "under jit"),
        (lambda: jax.jit(lambda: checked(0.9, 100).verdict)(), "under jit"),
        (
            lambda: lal.check_coverage(KEY, jax.random.normal, 9, target=0.9, tolerance=0.1, sequential=True),
            "booleans",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
