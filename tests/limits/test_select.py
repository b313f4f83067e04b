import math
import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import lal_jax as lal
from lal_jax._core.ranks import Correction, Sample, as_levels, as_seed
from lal_jax._core.ranks._tail_mean import tail_mean_ranks
from tests.reference import binomial_room

KEY = jax.random.key(0)
CORRECTIONS = ["bonferroni", "tail_mean", "split"]


def select(losses, alpha, correction, key=KEY, **options):
    return lal.select(
        losses, alpha, correction=correction, key=key if correction == "split" else None, **options
    )


def ranks(candidates, n):
    return np.tile(np.arange(1, n + 1, dtype=np.float32), (candidates, 1))


def tail_mean_bound(n, k, candidates, beta, m):
    """H E[g(U); U <= u], in closed form."""
    u, j = stats.beta.ppf(1 / candidates, k, n + 1 - k), np.arange(math.ceil(m * Fraction(str(beta))))
    return candidates * np.sum(
        stats.betabinom.pmf(j, m, k, n + 1 - k) * stats.beta.cdf(u, k + j, n + 1 - k + m - j)
    )


@pytest.mark.parametrize(
    ("n", "candidates", "beta", "m", "expected"),
    [(1000, 100, 1.0, 1, 968), (1000, 100, 0.9, 30, 971), (200, 10, 1.0, 1, 196), (155, 1000, 1.0, 1, 155)],
)
def test_reference_ranks(n, candidates, beta, m, expected):
    assert select(ranks(candidates, n), 0.05, "tail_mean", beta=beta, m=m).limit == expected


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "candidates", "beta", "m", "expected"),
    [
        (1000, 100, 1.0, 1, 968),
        (1000, 100, 0.9, 30, 971),
        (200, 10, 1.0, 1, 196),
        (154, 1000, 1.0, 1, np.inf),
    ],
)
def test_reference_ranks_when_traced(n, candidates, beta, m, expected):
    @jax.jit
    def limit(losses, alpha, where):
        return select(losses, alpha, "tail_mean", beta=beta, m=m, where=where).limit

    assert limit(ranks(candidates, n + 7), 0.05, np.arange(n + 7) < n) == expected


LEVELS = (
    st.integers(1, 30_000),
    st.sampled_from([0.3, 0.05, 0.001]),
    st.sampled_from([0.5, 0.9, 0.99, 1.0]),
    st.sampled_from([1, 2, 30, 1000, 10**5]),
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:beta has no effect")
@settings(max_examples=25)
@given(*LEVELS, st.sampled_from([2, 10, 1000]))
def test_the_rank_is_the_least_that_meets_the_closed_form(n, alpha, beta, m, candidates):
    k = int(tail_mean_ranks(np.array(n), as_levels(alpha, beta, m), n, candidates)[0])
    assert (
        lal.rank(n, alpha, beta=beta, m=m)
        <= k
        <= lal.rank(n, Fraction(str(alpha)) / candidates, beta=beta, m=m)
    )
    assert k > n or tail_mean_bound(n, k, candidates, beta, m) <= alpha
    assert k == 1 or tail_mean_bound(n, k - 1, candidates, beta, m) > alpha


@jax.jit
def traced_rank(n, alpha, beta, m):
    return tail_mean_ranks(n, as_levels(alpha, beta, m), 30_000, 100)[0]


@pytest.mark.exhaustive
@settings(max_examples=150)
@given(*LEVELS[:3], st.sampled_from([1, 2, 30, 1000, 10**5, 10**9, math.inf]))
@pytest.mark.filterwarnings("ignore:beta has no effect")
def test_a_traced_rank_is_never_smaller(n, alpha, beta, m):
    exact = tail_mean_ranks(np.array(n), as_levels(alpha, beta, m), n, 100)[0]
    assert 0 <= traced_rank(n, alpha, beta, float(m)) - exact <= 1 + n // 10_000


@pytest.mark.slow
def test_tail_mean_holds_for_the_worst_pick_among_samples_of_unequal_size():
    """Ranks that each took their own best cut would miss too often here."""
    sizes = [10_000] + [32] * 9

    def worst_miss(k):
        def some_covers_less(t):
            return min(
                1,
                sum(
                    stats.beta.cdf(t, rank, n + 1 - rank)
                    for rank, n in zip(k, sizes, strict=True)
                    if rank <= n
                ),
            )

        return integrate.quad(some_covers_less, 0, 1, points=[0.8, 0.85, 0.9, 0.95], limit=200)[0]

    def limits(rows):
        named = {i: np.arange(1.0, n + 1) for i, n in enumerate(rows)}
        return [float(x) for x in select(named, 0.1, "tail_mean").limits.values()]

    assert worst_miss(limits(sizes)) <= 0.1
    assert worst_miss([limits([n] * 10)[0] for n in sizes[:2]] + [limits([32] * 10)[0]] * 8) > 0.105


@pytest.mark.guarantee
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_each_correction_keeps_its_level(correction):
    """Independent, identical and correlated normal losses, each with and without ties; m = 1, 30 and inf."""
    candidates, n, alpha, runs = 10, 150, 0.2, 3000
    beta, m, shared = np.array([1, 0.8, 0.8]), np.array([1, 30, np.inf]), np.array([0, 1, 0.7] * 2)
    step = np.repeat([1e-6, 0.5], 3)

    def covered(key, shared, step):
        noise = jax.random.normal(key, (candidates + 1, n + 30))
        losses = jnp.ceil((shared * noise[:1] + jnp.sqrt(1 - shared**2) * noise[1:]) / step) * step
        index, limit, _ = select(losses[:, :n], alpha, correction, jax.random.fold_in(key, 1), beta=beta, m=m)
        under = losses[index, n:] <= limit[:, None]
        naive = lal.limit(losses[:, :n], alpha, beta=0.8, m=np.inf).min()
        shares = jax.scipy.special.ndtr(jnp.stack([limit[2], naive]))
        return jnp.stack([under[0, 0], under[1].sum() >= 24, *(shares >= 0.8), jnp.isfinite(limit).all()])

    found = lal.monte_carlo(KEY, lambda key: jax.vmap(covered, (None, 0, 0))(key, shared, step), runs).mean
    assert np.all(found[:, :3] >= 1 - alpha - binomial_room(alpha, runs)) and np.all(found[:, 4] == 1)
    assert found[0, 3] < 0.5


@pytest.mark.slow
def test_the_price_of_a_pick_on_a_ridge_sweep():
    rng, ratios = np.random.default_rng(0), []
    for run in range(40):
        x = rng.normal(size=(1060, 30))
        y = x @ rng.normal(size=30) / 4 + rng.normal(size=1060)
        gram, moment = x[:60].T @ x[:60], x[:60].T @ y[:60]
        coef = np.array([np.linalg.solve(gram + p * np.eye(30), moment) for p in np.logspace(-2, 3, 100)])
        losses = np.square(coef @ x[60:].T - y[60:])
        limits = [select(losses, 0.05, name, jax.random.key(run)).limit for name in CORRECTIONS[1:]]
        ratios.append(np.array(limits) / lal.limit(losses, 0.05).min())
    assert np.all(np.mean(ratios, axis=0) < [1.2, 1.1])


def test_a_split_picks_on_one_half_and_takes_the_plain_limit_on_the_other():
    losses = np.random.default_rng(0).random((2, 41), np.float32)
    picking, rest = Correction("split", 2, as_seed(KEY, "split")).halves(Sample(losses))
    assert np.all(picking.mask != rest.mask) and rest.mask.sum() in (20, 21)
    losses[1, np.asarray(picking.mask[0])] -= 1
    losses[1, np.asarray(rest.mask[0])] += 1
    best = select(losses, 0.2, "split")
    assert best.index == 1
    np.testing.assert_array_equal(best.limits, lal.limit(losses[:, np.asarray(rest.mask[0])], 0.2))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.filterwarnings("ignore::lal_jax.UsageWarning")
def test_with_no_finite_limit_the_pick_follows_the_plain_limit_and_then_the_largest_loss(wrap):
    losses = ranks(4, 19) * np.float32([[3], [np.nan], [1], [2]])
    losses[2, -1] = 99
    best = wrap(lambda x: lal.select(x, [0.1, 0.01]))(losses)
    assert best.index.tolist() == [2, 3] and np.all(best.limit == np.inf)


def test_the_warning_names_the_sizes_that_would_do():
    with pytest.warns(
        lal.UsageWarning, match=r'n >= 19,999.*"tail_mean" needs 155.*"split" needs 38'
    ) as seen:
        lal.select(ranks(1000, 155), 0.05)
    assert seen[0].filename == __file__
    with pytest.warns(lal.UsageWarning, match="losses are infinite"):
        lal.select(ranks(1000, 155) * np.inf, 0.05, correction="tail_mean")


def test_named_candidates():
    losses = {"wide": 2 * np.arange(1, 40), "narrow": np.arange(1, 60), "diverged": [np.nan] * 39}
    best = pickle.loads(pickle.dumps(lal.select(losses, 0.3)))
    index, limit, limits = best
    assert (best.name, index, limit, limits["wide"]) == ("narrow", 1, 54, 72)
    assert lal.select(losses, [0.3, 0.6]).name == ["narrow", "narrow"]
    traced = jax.jit(lambda named: lal.select(named, 0.3))(
        {name: jnp.asarray(x) for name, x in losses.items()}
    )
    assert (traced.name, traced.limit) == ("narrow", 54)


def test_several_leading_axes():
    losses = np.random.default_rng(0).random((2, 3, 59))
    index, limit, limits = lal.select(losses, 0.3)
    np.testing.assert_array_equal(limits, lal.limit(losses, 0.05))
    assert limits[np.unravel_index(index, (2, 3))] == limit == limits.min()


def test_bad_input():
    with pytest.raises(TypeError, match="needs key="):
        lal.select(ranks(2, 99), 0.1, correction="split")
    with pytest.raises(ValueError, match="correction must be one of"):
        lal.select(ranks(2, 99), 0.1, correction="holm")
    with pytest.warns(lal.UsageWarning, match="key has no effect"):
        lal.select(ranks(2, 99), 0.1, key=KEY)
