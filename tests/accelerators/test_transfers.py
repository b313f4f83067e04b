"""No eager call reads large data back from an accelerator. Here a CPU's arrays are taken for one's."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax._core import inputs, programs
from lal_jax._core.inputs import _wrapping
from lal_jax._core.programs import _sharding
from tests.contract_cases import CASES
from tests.test_contract import QUICK, SLOW

pytestmark = pytest.mark.skipif(sys.version_info < (3, 12), reason="watches reads through __buffer__")
MOST_READ = 15  # the cases' data have 24 rows
# Labels, levels and a grid's axes set shapes and ranks, so the host reads them. A trial's design has no data.
READ_BY_DESIGN = {
    "rank", "miscoverage", "min_calibration_size", "grid", "cluster_limit", "trial.sample_size",
    "trial.required_k", "conformal.fit_quantile_intervals", "conformal.fit_label_sets",
}  # fmt: skip


@pytest.fixture
def reads(monkeypatch):
    """The shapes of the large arrays that NumPy has read."""
    kind, shapes = type(jnp.zeros(1)), []
    as_numpy = kind.__array__

    def no_view(array, flags):
        raise BufferError

    def counted(array, *arguments, **options):
        if array.size > MOST_READ:
            shapes.append(array.shape)
        return as_numpy(array, *arguments, **options)

    monkeypatch.setattr(kind, "__buffer__", no_view)
    monkeypatch.setattr(kind, "__array__", counted)
    monkeypatch.setattr(_sharding, "_MOST_FETCHED", MOST_READ)
    monkeypatch.setattr(_sharding, "_is_in_host_memory", lambda array: False)
    return shapes


def on_device(tree):
    return jax.device_put(tree, jax.devices()[0])


def case_named(name):
    is_quick = name in QUICK or name in ("least_squares.fit", "scores.squared_error")
    marks = [] if is_quick else pytest.mark.slow if name in SLOW else pytest.mark.exhaustive
    return pytest.param(CASES[name], id=name, marks=marks)


@pytest.mark.parametrize("case", [case_named(name) for name in CASES if name not in READ_BY_DESIGN])
def test_data_are_checked_where_they_lie(case, request):
    expected = jax.device_get(case.call(*case.arguments))
    reads = request.getfixturevalue("reads")
    found = case.call(*on_device(case.arguments))
    assert reads == []
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def test_only_labels_are_read_beside_clusters_and_groups(reads):
    losses, labels = on_device(np.arange(120.0).reshape(2, 60)), np.arange(60) % 12
    lal.cluster_limit(losses, 0.2, clusters=labels)
    lal.select(losses, 0.5, groups=labels % 2, n_groups=2)
    assert reads == []


def test_the_very_points_are_still_told(reads):
    points = on_device(np.random.default_rng(0).normal(size=(40, 2)).astype(np.float32))
    model = lal.density.fit(points, 1.0)
    model.p_value(points.at[3].add(1))
    with pytest.warns(lal.UsageWarning, match="very points"):
        model.p_value(points[::-1])
    assert reads == []


def test_bad_data_are_read_to_name_the_entry(reads):
    losses = on_device(np.where(np.arange(40) == 17, np.nan, 1.0))
    with pytest.raises(ValueError, match=r"NaN.*17"):
        lal.limit(losses, 0.1)
    assert reads == [(40,)]
    assert lal.limit(losses, 0.1, where=on_device(np.arange(40) != 17)) == 1


def test_a_check_of_numpys_arrays_changes_no_setting_of_jax(monkeypatch):
    monkeypatch.delattr(jax, "numpy_rank_promotion")
    monkeypatch.delattr(jax, "numpy_dtype_promotion")
    inputs.require_no_nan(np.ones(3), "losses", np.ones(3, bool))


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16, np.float64])
def test_a_subnormal_number_keeps_its_sign_in_a_check(reads, dtype):
    with jax.enable_x64(dtype is np.float64):
        small = np.where(np.arange(40) == 17, float(jnp.finfo(dtype).tiny) / 4, 0.5).astype(dtype)
        inputs.require(lambda x: x > 0, "x must be above 0.", on_device(small))
        assert reads == []
        with pytest.raises(ValueError, match=r"below 0.*17"):
            inputs.require(lambda x: x >= 0, "x is below 0.", on_device(np.where(small < 0.5, -small, small)))


def test_a_loss_just_below_its_bound_is_refused(reads):
    losses = on_device(np.float32(np.where(np.arange(40) == 17, -1e-40, 0.5)))
    with pytest.raises(ValueError, match=r"lower must bound.*17"):
        lal.mean_limit(losses, 0.1, upper=1)


OFFSETS = np.random.default_rng(0).normal(size=(40, 20))
LARGE, STAMPS = np.float32(1e6 + OFFSETS), np.int32(2**31 - 50 + 9 * OFFSETS)
WIDE_SCORES = {
    "a Python float": (lal.scores.squared_error, 0.3, np.float32(0.3 + 1e-7 * OFFSETS)),
    "a float64 y": (lal.scores.absolute_error, 1e6 + OFFSETS[::-1], LARGE),
    "a float64 forecast": (lal.scores.absolute_error, LARGE, 1e6 + OFFSETS[::-1]),
    "large integers": (lal.scores.absolute_error, STAMPS, STAMPS[::-1]),
    "small integers": (
        lal.scores.absolute_error,
        np.full(40, -1, np.int32),
        np.float32(1e-6 * OFFSETS[:, 0] - 1),
    ),
    "an ensemble": (lal.scores.crps_ensemble, 1e6 + OFFSETS[:, 0] / 3, LARGE),
    "a shared ensemble": (lal.scores.crps_ensemble, 1e6 + OFFSETS[:, 0] / 3, LARGE[0]),
}


@pytest.mark.parametrize("name", WIDE_SCORES)
def test_a_score_keeps_the_digits_of_wide_arguments_on_the_device(reads, name):
    score, *arguments = WIDE_SCORES[name]
    placed = [on_device(x) if np.asarray(x).itemsize == 4 else x for x in arguments]
    found = score(*placed)
    assert reads == []
    np.testing.assert_allclose(found, score(*arguments), rtol=1e-6)


def test_a_wide_argument_that_overflows_is_refused(reads):
    with pytest.raises(ValueError, match="overflows float32"):
        lal.scores.absolute_error(1e39, on_device(LARGE))


INTEGER_CALLERS = {
    "shared": lambda f, x: inputs.warn_if_integers_wrap(programs.trace(f, x), f, x),
    "rows": lambda f, x: lal.training.per_example_losses(lambda _, batch: f(batch), None, x, batch_size=8),
}


@pytest.mark.parametrize("call", INTEGER_CALLERS.values(), ids=INTEGER_CALLERS)
def test_integers_that_wrap_round_are_found_on_the_device(reads, call):
    counts = on_device(np.int32(np.where(np.arange(40) == 17, -60_000, 3)))
    with pytest.warns(lal.UsageWarning, match="overflow int32"):
        call(lambda x: x * x, counts)
    call(lambda x: x + 1, counts)
    assert reads == []


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, jnp.bfloat16, np.float32, np.complex64])
def test_the_search_for_them_compares_in_no_type_that_a_tpu_lacks(reads, monkeypatch, dtype):
    compared, allclose = [], jnp.allclose

    def watched(a, b, **tolerances):
        compared.extend([a.dtype, b.dtype])
        return allclose(a, b, **tolerances)

    monkeypatch.setattr(jnp, "allclose", watched)
    values = np.arange(40)
    own, same, other = (on_device(x.astype(dtype)) for x in (values, values, values + (values == 17)))
    assert not _wrapping._differ(own, same, 1e-2) and _wrapping._differ(own, other, 1e-2)
    assert set(compared) == {np.dtype(np.complex64 if dtype is np.complex64 else np.float32)}


def test_a_list_of_arrays_is_stacked_on_the_device(reads):
    rows = np.arange(120, dtype=np.float32).reshape(3, 40)[::-1]
    listed = [on_device(rows[0]), on_device(rows[1].astype(jnp.bfloat16)), rows[2]]
    limits, best = lal.limit(listed, 0.1), lal.select(listed, 0.3)
    assert reads == []
    assert (limits.tolist(), best.index, best.limit) == ([116, 76, 36], 2, 36)


def test_a_list_that_a_device_would_round_or_refuse_is_stacked_on_the_host(reads):
    ones = on_device(np.ones(40, np.float32))
    assert float(lal.limit([ones, np.full(40, 1 + 1e-12)], 0.1)[1]) > 1
    assert float(lal.limit([ones, on_device(np.full(40, 2**24 + 1))], 0.1)[1]) > 2**24
    assert lal.limit([ones, jax.device_put(ones, jax.devices()[-1])], 0.1).tolist() == [1, 1]
    with pytest.raises(ValueError, match="rectangular"):
        lal.limit([ones, ones[1:]], 0.1)


MANY_ROWS = {
    "limit": lambda x, w, **future: lal.limit(x, [0.3, 0.5], where=w, **future),
    "two sides": lambda x, w, **future: lal.two_sided_limits(x, 0.5, where=w, **future),
    "curve": lambda x, w, **future: lal.curve(x, where=w, **future),
    "exceedance": lambda x, w, **future: lal.exceedance(x, [0.1, 0.5, np.inf], where=w, **future),
    "thresholds": lambda x, w, **future: lal.exceedance(x[0], x, **future),
    "thresholds for the host's losses": lambda x, w, **future: lal.exceedance(OFFSETS[1], x, **future),
}


@pytest.mark.parametrize("future", [{}, {"beta": 0.5, "m": [[1], [4], [np.inf]]}], ids=["next", "many"])
@pytest.mark.parametrize("name", MANY_ROWS)
def test_many_counts_stay_on_the_device(reads, name, future):
    if future and name.startswith("thresholds"):
        future = {"beta": 0.5, "m": 4}
    data = np.float32(OFFSETS), OFFSETS[::-1] < 1
    found = MANY_ROWS[name](*on_device(data), **future)
    assert reads == []
    jax.tree.map(np.testing.assert_array_equal, found, MANY_ROWS[name](*data, **future))


def test_a_mask_is_not_read_beside_groups(reads):
    data, groups = (np.float32(OFFSETS[:2]), OFFSETS[2:4] < 1), np.arange(20) % 2

    def results(x, where):
        best = lal.select(x, 0.9, where=where, groups=groups, by="mean")
        return lal.limit(x, 0.5, where=where, groups=groups), best

    found = results(*on_device(data))
    assert reads == []
    jax.tree.map(np.testing.assert_array_equal, found, results(*data))


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, np.float32])
def test_labels_of_classes_stay_on_the_device(reads, dtype):
    data = (np.arange(40) * 6).astype(dtype), np.random.default_rng(0).dirichlet(np.ones(256), 40)

    def results(labels, probabilities):
        rule = lal.conformal.fit_label_sets(labels, probabilities, 0.2)
        return rule.threshold, lal.conformal.summarize(labels, rule.predict(probabilities))

    found = results(*on_device(data))
    assert reads == []
    jax.tree.map(np.testing.assert_array_equal, found, results(*data))
