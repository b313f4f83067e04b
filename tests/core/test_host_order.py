import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lal_jax._core.order import _histogram, _host_order, _short_sorts

SPECIAL = [0.0, -0.0, np.inf, -np.inf, 3e38, -3e38, 1.0]
PATTERNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "offset": lambda rng, n: 1e4 + rng.normal(size=n),
    "negative": lambda rng, n: -np.exp(5 * rng.normal(size=n)),
    "skewed": lambda rng, n: np.exp(8 * rng.normal(size=n)),
    "huge": lambda rng, n: rng.uniform(-3.4e38, 3.4e38, n),
    "tied": lambda rng, n: rng.poisson(0.3, n),
    "constant": lambda rng, n: np.full(n, rng.choice(SPECIAL)),
    "special": lambda rng, n: np.where(rng.random(n) < rng.random(), rng.choice(SPECIAL, n), rng.random(n)),
    "rising": lambda rng, n: np.arange(n),
    "falling": lambda rng, n: -np.arange(n),
    "periodic": lambda rng, n: np.arange(n) % rng.integers(2, 600) + rng.random(n),
    "masked": lambda rng, n: np.where(np.arange(n) < rng.integers(n), rng.random(n), np.inf),
}
seeds, dtypes = st.integers(0, 2**32 - 1), st.sampled_from([np.float32, np.float64])
patterns = st.lists(st.sampled_from(list(PATTERNS)), min_size=1, max_size=3)


@pytest.fixture(autouse=True, scope="module", params=[True, False], ids=["slow sorts", "fast sorts"])
def processor(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_short_sorts, "long_sorts_are_slow", lambda: request.param)
        yield


def draw(rng, names, n, dtype):
    return np.array([PATTERNS[name](rng, n) for name in names], dtype)


@given(seeds, patterns, st.integers(400, 34_000), dtypes, st.integers(0, 3))
def test_sort_equals_numpy(seed, names, n, dtype, nans):
    rng = np.random.default_rng(seed)
    rows = draw(rng, names, n, dtype)
    rows[0, rng.integers(n, size=nans**6)] = -np.nan
    expected = np.sort(rows)
    _host_order.sort_in_place(rows)
    np.testing.assert_array_equal(rows, expected)


@pytest.mark.parametrize("dtype", [np.int16, np.int32, np.int64])
def test_integers_sort_with_their_extremes(dtype):
    info = np.iinfo(dtype)
    rows = np.random.default_rng(0).integers(info.min, info.max, (3, 5000), dtype)
    rows[:, :2] = info.max, info.min
    expected = np.sort(rows)
    _host_order.sort_in_place(rows)
    np.testing.assert_array_equal(rows, expected)


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("n", [1019, 10_000, 70_001])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_selection_equals_numpy(name, n, dtype):
    rng = np.random.default_rng(n)
    rows = draw(rng, [name] * 3, n, dtype)
    rows[2, rng.integers(n)] = np.nan
    ordered = np.sort(rows)
    ordered[2] = np.nan
    shared = [[0], [n - 1], [n // 2], [n - n // 20], [n - 3, n - 1], [0, n - 1], range(0, n, n // 99)]
    own = [rng.integers(low, n, (3, count)) for low in (0, n - n // 5, n - 9) for count in (1, 10)]
    for indices in [np.tile(row, (3, 1)) for row in shared] + own:
        expected = np.take_along_axis(ordered, indices, axis=1)
        np.testing.assert_array_equal(_host_order.select(rows, indices.astype(np.int32)), expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_window_that_misses_is_noticed(sign):
    rows = np.random.default_rng(0).random((2, 10_000), np.float32)
    rows[1, np.arange(10_000) % 80 < 8] += 1  # the top tenth falls into two of the twenty chunks
    rows *= sign
    indices = np.full((2, 1), 5000 + sign * 4500)
    np.testing.assert_array_equal(_host_order.select(rows, indices), np.sort(rows)[:, indices[0]])


@pytest.mark.parametrize("name", ["normal", "offset", "skewed", "rising"])
def test_the_sieve_drops_most_values(name):
    rows = draw(np.random.default_rng(0), [name], 100_000, np.float32)
    assert _histogram.sieve(rows, np.arange(500, 100_000, 1000)[None])[0].size < 20_000
