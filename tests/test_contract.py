"""The promises of docs/contract.md that one test can hold every public array function to."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lal_jax as lal
from tests import ownership
from tests.contract_cases import CASES, GRADIENT_CASES, HELD_CONSTANT, REFUSALS

QUICK = {
    "limit",
    "curve",
    "select",
    "rank",
    "sweep",
    "LossBuffer",
    "scores.crps_ensemble",
    "conformal.p_value",
}


# One function of each main package. `.ci/run --full` and the GitHub workflow take all.
SLOW = QUICK | {
    "conformal.fit_label_sets", "density.fit", "least_squares.fit", "mean_limit", "monte_carlo",
    "resampling.bootstrap", "scores.crps_normal", "training.Tracker", "online.track", "watch",
}  # fmt: skip
WITH_KERNELS = {
    "LossBuffer", "band", "check_coverage", "cluster_limit", "conformal.fit_intervals",
    "conformal.fit_intervals, weighted outputs", "conformal.fit_label_sets",
    "conformal.fit_quantile_intervals", "conformal.jackknife_plus", "conformal.p_value", "curve",
    "cvar_limit", "density.estimate_volume", "density.fit", "density.fit_neighbors", "density.p_value",
    "density.log_volume", "density.tune", "density.volume",
    "least_squares.fit", "least_squares.fit, vector y",
    "least_squares.fit, columns of y", "least_squares.interval", "least_squares.tune",
    "least_squares.tune, default penalties",
    "least_squares.ridge_path", "least_squares.ridge_path, tight", "least_squares.select", "limit",
    "lower_limit", "monte_carlo", "online.detect_change", "online.detect_drift", "online.limit_sequence",
    "resampling.bootstrap", "resampling.bootstrap, any statistic", "resampling.bootstrap, blocks",
    "resampling.model_confidence_set", "resampling.paired_test", "resampling.permutation_test",
    "resampling.residual_bootstrap", "risk.certify", "scores.crps_ensemble", "scores.threshold_crps",
    "select", "select, split", "select, tail mean", "sweep", "training.Tracker", "training.monitor",
    "training.smooth_quantile",
    "trial.evaluate", "trial.plan", "two_sided_limits", "watch", "weighted_limit",
}  # fmt: skip


def cases(keep=lambda case: True, quick=QUICK, slow=SLOW, among=CASES, both_paths=False):
    """With `both_paths`, a function that has CPU kernels also runs without them."""
    chosen = [
        pytest.param(
            *(case, pure_xla)[: 1 + both_paths],
            id=name + "-pure xla" * pure_xla,
            marks=[] if name in quick else pytest.mark.slow if name in slow else pytest.mark.exhaustive,
        )
        for name, case in among.items()
        if keep(case)
        for pure_xla in (False, True)[: 1 + (both_paths and name in WITH_KERNELS)]
    ]
    if both_paths:
        return pytest.mark.parametrize(("case", "both_paths"), chosen, indirect=["both_paths"])
    return pytest.mark.parametrize("case", chosen)


@pytest.fixture
def both_paths(request):
    with lal.pure_xla(request.param):
        yield


@pytest.fixture(autouse=True)
def strict_jax():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def assert_same(actual, expected):
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(
            np.asarray(ours, float), np.asarray(theirs, float), rtol=2e-4, atol=1e-5, equal_nan=False
        )


def row(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


@cases(slow=())
@pytest.mark.cpu_kernels
def test_the_list_of_functions_with_kernels_is_right(case, request):
    has_kernels = "ffi_call" in str(jax.make_jaxpr(case.call)(*case.arguments))
    assert has_kernels == (request.node.callspec.id in WITH_KERNELS)


@cases(slow=())
@pytest.mark.filterwarnings("ignore:The last candidate")  # the second call reverses them
def test_jit_equals_eager_and_does_not_retrace(case):
    traces = []
    jitted = jax.jit(lambda *arguments: traces.append(1) or case.call(*arguments))
    first, *rest = case.arguments
    for values in (first, first[::-1] * np.float32(0.5)):
        assert_same(jitted(values, *rest), case.call(values, *rest))
    assert len(traces) == 1


@cases(both_paths=True)
def test_vmap_keeps_a_nan_in_its_own_row(case, both_paths):
    first, *rest = case.arguments
    spoilt = first.copy()
    spoilt.flat[0] = np.nan
    results = jax.jit(jax.vmap(lambda x: case.call(x, *rest)))(np.stack([first, spoilt]))
    assert_same(row(results, 0), case.call(*case.arguments))
    for leaf in jax.tree.leaves(row(results, 1)):
        assert np.isnan(leaf).any() if leaf.dtype.kind == "f" else case.takes_data or leaf.ravel()[0] == 0


@cases(quick=(), slow=QUICK)
def test_scan(case):
    stacked = [np.stack([x, x]) for x in case.arguments]
    results = jax.lax.scan(lambda _, xs: (None, case.call(*xs)), None, stacked)[1]
    assert_same(row(results, 1), case.call(*case.arguments))


@cases(quick=(), slow={"limit", "rank", "sweep", "LossBuffer"}, both_paths=True)
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_sharded_input(case, kind, both_paths):
    mesh = jax.make_mesh((4,), ("data",), (kind,))
    rows = NamedSharding(mesh, PartitionSpec("data"))
    sharded = [jax.device_put(x, rows) if x.ndim and len(x) % 4 == 0 else x for x in case.arguments]
    expected = case.call(*case.arguments)
    assert_same(case.call(*sharded), expected)
    with jax.set_mesh(mesh):
        assert_same(jax.jit(case.call)(*sharded), expected)
    if kind == AxisType.Explicit:
        assert_same(jax.jit(case.call)(*sharded), expected)


def float_totals(case):
    """The case's float arguments in float64, and the function from them to the sum of each float result."""
    rng = np.random.default_rng(1)
    places = [place for place, x in enumerate(case.arguments) if x.dtype.kind == "f"]

    def totals(floats):
        arguments = dict(enumerate(case.arguments)) | dict(zip(places, floats, strict=True))
        leaves = jax.tree.leaves(case.call(*arguments.values()))
        return jnp.array([leaf.sum().astype(float) for leaf in leaves if leaf.dtype.kind == "f"], float)

    floats = [case.arguments[place].astype(float) for place in places]
    return [x * (1 + 1e-4 * rng.normal(size=x.shape)) for x in floats], totals  # ties have no derivative


ALL_CASES = CASES | GRADIENT_CASES
WITH_GRADIENTS = {name: case for name, case in ALL_CASES.items() if name not in {*REFUSALS, *HELD_CONSTANT}}


@cases(quick=(), slow=QUICK, among=WITH_GRADIENTS, both_paths=True)
def test_gradient_equals_a_finite_difference(case, both_paths):
    """For each float result, in each float argument."""
    rng, step = np.random.default_rng(2), 1e-7
    with jax.enable_x64():
        floats, totals = float_totals(case)
        totals = jax.jit(totals)
        values = np.asarray(totals(floats))
        if not values.size:
            return
        jacobians = jax.jit(jax.jacrev(totals))(floats)
        for place, (x, jacobian) in enumerate(zip(floats, jacobians, strict=True)):
            direction = rng.normal(size=x.shape)
            above, below = (
                np.asarray(totals([*floats[:place], x + move * direction, *floats[place + 1 :]]))
                for move in (step, -step)
            )
            slopes = (above - below) / (2 * step)
            gradients = np.tensordot(np.asarray(jacobian), direction, x.ndim)
            room = 1e-4 * np.abs(slopes) + 1e-7 * np.abs(values)
            assert np.all(np.abs(gradients - slopes) <= room), (place, gradients, slopes)
            assert place > 0 or slopes.any() or not case.differentiable


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if "bandwidth" in name else pytest.mark.exhaustive) for name in REFUSALS],
)
def test_a_gradient_that_would_be_wrong_is_refused(name):
    """A count's finite difference misses the trend just as its gradient does, so these are listed."""
    floats, totals = float_totals(ALL_CASES[name])
    floats = [np.float32(x) for x in floats]
    for result in range(jax.eval_shape(totals, floats).size):
        with pytest.raises(TypeError, match=REFUSALS[name]):
            jax.jit(jax.grad(lambda xs, result=result: totals(xs)[result])).trace(floats)
    assert np.isnan(jax.jit(lambda xs: jax.jvp(totals, (xs,), (xs,))[1])(floats)).all()


@cases(quick=(), slow=(), among={name: CASES[name] for name in HELD_CONSTANT})
def test_a_hook_passes_no_gradient(case):
    with jax.enable_x64():
        floats, totals = float_totals(case)
        assert not np.any(jax.jit(jax.jacrev(totals))(floats))


@cases(slow=())
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(case, platform):
    program = jax.export.export(jax.jit(case.call), platforms=[platform])(*case.arguments).mlir_module()
    assert not re.search(r"custom_call @(\w*callback|lal_)", program)
    assert not re.search(r"[<x]f64>", program)
    for line in program.splitlines():
        if "stablehlo.dot_general" in line and "xf32>" in line:
            assert "HIGHEST" in line


@cases(quick=(), slow=QUICK, both_paths=True)
def test_x64_agrees_with_float32(case, both_paths):
    expected = case.call(*case.arguments)
    with jax.enable_x64():
        wide = [
            np.array(str(x), float) if x.ndim == 0 else x.astype(float) if x.dtype.kind == "f" else x
            for x in case.arguments
        ]
        result = jax.jit(case.call)(*wide)
        assert all(leaf.dtype != np.float32 for leaf in jax.tree.leaves(result))
        assert_same(result, case.call(*wide) if case.random else expected)
        narrow = jax.jit(case.call)(*case.arguments)
        assert_same(narrow, case.call(*case.arguments) if case.random else expected)


@cases(lambda case: case.takes_data)
def test_lists_pandas_and_half_precision(case):
    first, *rest = case.arguments
    expected = case.call(first, *rest)
    frames = [pd.Series(first) if first.ndim == 1 else pd.DataFrame(first)] if first.ndim < 3 else []
    for values in (first.tolist(), first.astype(float), jnp.asarray(first, jnp.bfloat16), *frames):
        result = case.call(values, *rest)
        assert_same(result, expected)
        assert all(leaf.dtype.itemsize != 2 for leaf in jax.tree.leaves(result))
    assert_same(case.call(np.ceil(first).astype(int), *rest), case.call(np.ceil(first), *rest))


@cases(lambda case: case.refuses_nan, quick=CASES)
def test_a_concrete_nan_is_refused(case):
    spoilt = case.arguments[0].copy()
    spoilt.flat[0] = np.nan
    with pytest.raises(ValueError, match=r"(?i)nan"):
        case.call(spoilt, *case.arguments[1:])


def test_every_public_function_has_a_case():
    packages = set(lal._SUBPACKAGES) - {"plot"}
    names = [*lal.__all__, *(f"{p}.{name}" for p in packages for name in getattr(lal, p).__all__)]
    splits = ["k_fold", "leave_future_out", "leave_group_out", "leave_one_out", "random_splits"]
    take_no_data = {
        "join",
        "pure_xla",
        "random_grid",
        "static",
        "study",
        "table",
        "tune",
        "training.report",
        "training.latest",
        *(f"resampling.{name}" for name in splits),
    }
    assert {name for name in names if name.islower()} - take_no_data <= set(CASES)


@cases(slow=CASES, both_paths=True)
def test_an_array_is_the_users_again_once_the_call_returns(case, both_paths):
    expected = jax.device_get(case.call(*case.arguments))
    own = list(map(ownership.shareable, case.arguments))
    ownership.keep_busy()
    result = case.call(*own)
    ownership.overwrite(own)
    assert_same(result, expected)
