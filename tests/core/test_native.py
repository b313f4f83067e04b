"""Each CPU kernel against NumPy. test_native_builds.py runs this file on the other builds."""

import dataclasses
import itertools
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from jax.sharding import PartitionSpec
from scipy.linalg import hadamard
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import lal_jax as lal
from lal_jax._core import native, order
from lal_jax.resampling import _draws

KINDS = [
    "normal",
    "skewed",
    "bits",
    "special",
    "subnormal",
    "tied",
    "sorted",
    "periodic",
    "organ pipe",
    "constant",
]


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


def rows_of(kind, shape, dtype, seed=0):
    rng, info, place = np.random.default_rng(seed), np.finfo(dtype), np.indices(shape)[-1]
    normal = rng.normal(size=shape)
    if kind == "bits":
        values = np.frombuffer(rng.bytes(normal.size * info.bits // 8), dtype).reshape(shape)
        return np.where(np.isnan(values), dtype(1), values)
    special = [0.0, -0.0, np.inf, -np.inf, info.max, info.min, info.tiny, info.smallest_subnormal, 1]
    return {
        "normal": lambda: normal,
        "skewed": lambda: normal**8,
        "special": lambda: rng.choice(special, shape),
        "subnormal": lambda: np.round(100 * normal) * info.smallest_subnormal,
        "tied": lambda: normal > 1,
        "sorted": lambda: np.sort(normal)[..., :: rng.choice([-1, 1])],
        "periodic": lambda: place % rng.integers(2, 70),
        "organ pipe": lambda: abs(place - shape[-1] / 2),
        "constant": lambda: 0 * place + 3,
    }[kind]().astype(dtype)


def check_order(values, count, run=lambda function, *arrays: function(*arrays)):
    """Zeros of either sign are equal, as in NumPy. All else must have the same bits."""
    rng, n = np.random.default_rng(values.size), values.shape[-1]
    if n and len(values) > 1:
        values[1, rng.integers(n)] = rng.choice([np.nan, -np.nan])
    expected = np.sort(values)
    found = np.asarray(run(order.sort, values))
    np.testing.assert_array_equal(found, expected)
    assert np.signbit(found[0]).sum() == np.signbit(values[0]).sum()
    if n:
        indices = rng.integers(0, n, (len(values), count))
        indices[-1, 0] = rng.choice([0, n - 1])
        picked = np.where(np.isnan(expected[:, -1:]), np.nan, np.take_along_axis(expected, indices, 1))
        np.testing.assert_array_equal(run(order.order_statistics, values, indices + 1), picked)


@pytest.mark.slow
def test_every_short_length(dtype):
    for n, rows in itertools.product(range(301), (2, 9)):
        for count in (1, 7):
            check_order(rows_of(KINDS[(n + count) % len(KINDS)], (rows, n), dtype), count)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(st.integers(1, 12), st.integers(300, 30_000), st.sampled_from([1, 2, 5, 99]), st.integers(0, 99))
def test_long_rows(kind, dtype, rows, n, count, seed):
    check_order(rows_of(kind, (rows, n), dtype, seed), count)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(9, 37), (3, 1500), (40, 9001)])
def test_in_compiled_programs_whose_threads_flush_subnormals(dtype, shape):
    for kind, count in itertools.product(("subnormal", "special", "bits", "tied"), (1, 9)):
        values = rows_of(kind, shape, dtype)
        check_order(values, count, lambda function, *arrays: jax.jit(function)(*arrays))
        np.testing.assert_array_equal(jax.jit(order.argsort)(values), np.argsort(values, stable=True))
    whole = values.view(f"i{values.itemsize}") * np.where(np.arange(shape[1]) % 3, 1, -1).astype(
        f"i{values.itemsize}"
    )
    np.testing.assert_array_equal(jax.jit(order.sort)(whole), np.sort(whole))


def test_a_misleading_sample_changes_only_the_speed():
    """The places that the sample reads hold the largest values."""
    n, state, values = 10_000, 1, np.arange(10_000, dtype=np.float32)[None]
    for i in range(200):
        state = (state * 1664525 + 1013904223) % 2**32
        values[0, i * 50 + (state * 50 >> 32)] += n
    for index in (0, 100, 5000):
        assert order.order_statistics(values, np.array([index + 1])) == np.sort(values)[0, index]


def test_several_python_threads_at_once():
    def work(seed):
        for run in (lambda f, *x: f(*x), lambda f, *x: jax.jit(f)(*x)):
            check_order(rows_of("normal", (16, 20_000), np.float32, seed), 1 + 8 * (seed % 2), run)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(18)))


SOME = [1, 2, 15, 16, 17, 33, 300]
LENGTHS = pytest.mark.parametrize(
    "lengths",
    [
        SOME[::3],
        pytest.param(SOME, marks=pytest.mark.slow),
        pytest.param(range(1, 301), marks=pytest.mark.exhaustive),
    ],
    ids=["few", "some", "all"],
)


def kernel(name, shape, dtype, *arrays, **options):
    return np.asarray(native.call(name, jax.ShapeDtypeStruct(shape, dtype), *arrays, **options))


@LENGTHS
@pytest.mark.cpu_kernels
def test_distances(dtype, lengths):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    assert native.on_cpu_or(jnp.zeros_like, jnp.ones_like, jnp.zeros(())) == 1  # the kernels are loaded
    for n in lengths:
        d, compact = [1, 2, 5, 17, 130][n % 5], n % 3 == 0
        points, queries = (1e3 + rng.normal(size=(size, d)).astype(dtype) for size in (n, 1 + n % 37))
        queries[0] = points[-1]
        indices = np.int32([0, n // 2, n - 1])
        found = kernel("nearest", (len(queries), 3), dtype, queries, points, indices)
        np.testing.assert_allclose(
            found, np.sort(cdist(queries, points, "sqeuclidean"))[:, indices], rtol=20 * eps
        )

        scale = ((rng.random(d) if n % 2 else np.ones(d)) * (d**-0.5 if compact else 3)).astype(dtype)
        squared = np.square((queries[:, None].astype(float) - points) * scale).sum(axis=-1)
        skip = rng.integers(-1, n, len(queries), np.int32)
        squared[np.arange(n) == skip[:, None]] = np.inf
        found = kernel("log_sums", skip.shape, dtype, queries, points, scale, skip, compact=compact)
        if compact:
            np.testing.assert_allclose(
                np.exp(found), np.maximum(1 - squared, 0).sum(axis=1), 20 * eps, 20 * eps
            )
        else:
            np.testing.assert_allclose(found, logsumexp(-squared / 2, axis=1), 20 * eps, 20 * eps)


@pytest.mark.sampled
@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(1, 1), (37, 2), (150, 40)])
def test_counts_equal_the_xla_forms(dtype, n, d):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(n, d)).round(1).astype(dtype)
    queries = np.r_[
        points[:9], points[:9] + 0.01, 3 * rng.normal(size=(9, d)), rng.normal(size=(40, d))
    ].astype(dtype)

    def p_values():
        models = [lal.density.fit(points, 0.4), lal.density.fit(points, 2 * d**0.5, kernel="epanechnikov")]
        return [model.p_value(queries) for model in (*models, lal.density.fit_neighbors(points, min(n, 3)))]

    found = p_values()
    with lal.pure_xla():
        np.testing.assert_array_equal(found, p_values())


def words_of(seed, count, stream=0):
    counters = np.r_[np.full(512 * -(-count // 512), stream), np.arange(512 * -(-count // 512))].astype(
        np.uint32
    )
    x, y = np.asarray(threefry_2x32(seed, counters)).reshape(2, -1)
    return (x ^ y)[:count]


@LENGTHS
@pytest.mark.cpu_kernels
def test_random_words_and_sums(dtype, lengths):
    rng = np.random.default_rng(0)
    for n in [*lengths, 2**20 + 1]:
        seeds, values = rng.integers(0, 2**32, (3, 2), np.uint32), rng.normal(size=n).astype(dtype)
        first, second = (np.stack([words_of(seed, n, stream) for seed in seeds]) for stream in (0, 1))
        np.testing.assert_array_equal(native.random_words(jnp.asarray(seeds), n, 1), second)
        spill = second.astype(np.uint64) * n >> 32 if n > 2**16 else 0
        drawn = values.astype(float)[(first.astype(np.uint64) * n + spill) >> 32].sum(axis=1)
        picked = (first[:, np.arange(n) // 32] >> np.arange(n) % 32 & 1) @ values.astype(float)
        room = 8 * np.finfo(dtype).eps * n**0.5 * (1 if dtype is np.float32 else 20)
        np.testing.assert_allclose(
            kernel("resampled_sums", (3,), dtype, seeds, values, replace=True), drawn, 0, room
        )
        np.testing.assert_allclose(
            kernel("resampled_sums", (3,), dtype, seeds, values, replace=False), picked, 0, room
        )


@pytest.mark.parametrize("sums", [_draws.resampled_sums, _draws.subset_sums])
def test_sums_equal_the_xla_forms(sums):
    seeds, values = _draws.seeds(jax.random.key(0), 5), jnp.arange(70_001.0) % 7
    found = jax.jit(sums)(seeds, values)
    with lal.pure_xla():
        np.testing.assert_array_equal(found, jax.jit(sums)(seeds, values))


@pytest.mark.cpu_kernels
def test_host_data_of_a_new_length_compile_nothing(compilations):
    def calls(n):
        losses = np.random.default_rng(0).random((3, n))
        for values, where in ((losses, None), (jax.device_put(losses), losses < 0.9)):
            (
                lal.limit(values, [0.1, 0.2], beta=0.9, m=30, where=where, upper=2.0),
                lal.curve(values, where=where),
            )
            (
                lal.select(values, 0.1, where=where),
                lal.select(values, 0.1, correction="split", key=jax.random.key(0)),
            )

    calls(301)
    compilations.clear()
    calls(302)
    assert compilations == []


@pytest.mark.slow
def test_ties_survive_between_the_forms_in_many_dimensions():
    rows = ((hadamard(2048)[1:25] > 0) * 0.1).astype(np.float32)  # all equally far apart
    for fitting in (True, False):
        with lal.pure_xla(fitting):
            models = lal.density.fit_neighbors(rows[:20], 3), lal.density.fit(rows[:20], 0.5)
        with lal.pure_xla(not fitting):
            assert [model.p_value(rows[20:]).min() for model in models] == [1, 1]


@pytest.mark.slow
def test_what_a_kernel_cannot_take_goes_to_xla():
    points = rows_of("normal", (40, 2), np.float32)
    model = lal.density.fit(points, 0.5)
    expected = model.log_density(points)
    halved = jax.tree.map(lambda x: x.astype(jnp.bfloat16), model)
    np.testing.assert_allclose(halved.log_density(points).astype(float), expected, atol=0.1)
    with jax.enable_x64():
        np.testing.assert_allclose(
            dataclasses.replace(model, bandwidth=jnp.array(0.5)).log_density(points), expected, 1e-5
        )
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        found = jax.jit(jax.vmap(model.log_density))(jax.device_put(points, PartitionSpec("rows")))
    np.testing.assert_allclose(found, expected, 1e-5)
    exported = jax.export.export(jax.jit(lambda x: lal.limit(model.log_density(x), 0.5)))(points)
    assert "lal_" not in re.sub(r"loc\(.*", "", exported.mlir_module())
    assert exported.call(points) == pytest.approx(np.sort(expected)[20], 1e-5)
