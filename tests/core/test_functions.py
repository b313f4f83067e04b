"""A user's function means what it means at the call, and the same program is compiled once."""

import copy
import dataclasses
import enum
import gc
import pickle
import re
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import lal_jax as lal
from lal_jax import resampling
from lal_jax._core import programs
from lal_jax._core.programs import _compiling, _functions

KEY, X = jax.random.key(0), jnp.arange(1.0, 13)
ONE_DEVICE = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
FOLDS = resampling.leave_one_out(len(X))
FEW = {"n_resamples": 9}
scale = 1.0
# These functions ignore their randomness, so that a result shows the function alone.
pytestmark = pytest.mark.filterwarnings("ignore:Every resample gave", "ignore:Every run gave")

# Each takes a function of one number, and gives its value at 12 by way of a public function.
CALLERS = {
    "sweep": lambda f: lal.sweep(f, X)[-1],
    "monte_carlo": lambda f: lal.monte_carlo(KEY, lambda key, x: f(x), 4, X[-1]).mean,
    "per_example_losses": lambda f: lal.training.per_example_losses(lambda _, x: jax.vmap(f)(x), None, X)[-1],
    "bootstrap": lambda f: resampling.bootstrap(KEY, lambda x: f(x.max()), X, **FEW).estimate,
    "parametric_bootstrap": lambda f: resampling.parametric_bootstrap(
        KEY, jnp.max, lambda key, x: jax.vmap(f)(x), X, **FEW
    ).replicates[0],
    "residual_bootstrap": lambda f: (
        resampling.residual_bootstrap(KEY, lambda y: f(y.max()), X, X, **FEW).estimate
    ),
    "permutation_test": lambda f: (
        resampling.permutation_test(KEY, lambda a, b: f(a.max()), X, X, **FEW).statistic
    ),
    "cross_validate": lambda f: resampling.cross_validate(
        lambda y, where: None, lambda _, y: jax.vmap(f)(y), X, folds=FOLDS
    ).losses[-1],
}
callers = pytest.mark.parametrize("call", CALLERS.values(), ids=CALLERS)


def test_a_global_behind_a_gradient(monkeypatch):
    slope = jax.grad(lambda x: scale * x**2)
    for value in (1.0, 5.0):
        monkeypatch.setitem(globals(), "scale", value)
        np.testing.assert_array_equal(lal.sweep(slope, X), 2 * value * X)


class Settings:
    """Everything that a function might read, each with a way to change it."""

    def __init__(self):
        class Shared:
            rate = 0.0

        self.config = types.SimpleNamespace(optimizer=types.SimpleNamespace(rate=0.0))
        self.shared, self.counts = Shared, {"layers": [0]}
        self.large, self.zero_dimensional = np.zeros(1_200_000, np.float32), np.zeros((), np.float32)
        self.weights, self.in_a_loop = jnp.zeros(2), np.zeros(2, np.float32)
        self.model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
        self.globals = {"rate": 0.0}
        self.helper = eval("lambda: 0.0 + rate", self.globals)
        self.callback = np.zeros_like

    def function(self):
        def read(x, model=self.model):
            def looped(total, _):
                return total + jax.jit(lambda: jnp.dot(self.in_a_loop, self.weights + 1))(), None

            terms = (
                self.config.optimizer.rate,
                self.shared().rate,
                self.counts["layers"][0],
                jnp.asarray(self.large)[777_777],
                x * self.zero_dimensional,
                jax.jit(lambda: self.weights.sum())(),
                lax.scan(looped, 0.0, length=1)[0],
                model(x[None])[0],
                self.helper(),
                jax.pure_callback(self.callback, x, x, vmap_method="sequential"),
            )
            return sum(terms, x)

        return read

    def change(self, what, value):
        match what:
            case "attribute":
                self.config.optimizer.rate = float(value)
            case "class attribute":
                self.shared.rate = float(value)
            case "integer in a container":
                self.counts["layers"][0] = value
            case "element of a large array":
                self.large[777_777] = value
            case "array with no axes":
                self.zero_dimensional[...] = value
            case "array in a jitted helper":
                self.weights = jnp.full(2, float(value))
            case "array in a loop":
                self.in_a_loop[0] = value
            case "model in a default argument":
                self.model.bias[...] += value
            case "global":
                self.globals["rate"] = float(value)
            case "helper's code":
                self.helper.__code__ = eval(f"lambda: {value} + rate").__code__
            case "callback's closure":
                self.callback = lambda x: np.full_like(x, value)


CHANGES = [
    "attribute",
    "class attribute",
    "integer in a container",
    "element of a large array",
    "array with no axes",
    "array in a jitted helper",
    "array in a loop",
    "model in a default argument",
    "global",
    "helper's code",
    "callback's closure",
]


def assert_follows(call, changes):
    state = Settings()
    function = state.function()
    call(function)
    for what, value in changes:
        before = function(X[-1])
        state.change(what, value)
        assert function(X[-1]) != before
        np.testing.assert_allclose(call(function), function(X[-1]), rtol=1e-6, err_msg=what)


@pytest.mark.slow
def test_every_kind_of_change_takes_effect():
    assert_follows(CALLERS["per_example_losses"], [(what, 3) for what in CHANGES])


@pytest.mark.exhaustive
@callers
@settings(max_examples=3)
@given(
    st.lists(st.tuples(st.sampled_from(CHANGES), st.integers(1, 99)), min_size=2, max_size=3, unique_by=str)
)
def test_random_changes_equal_a_direct_call(call, changes):
    assert_follows(call, changes)


@pytest.mark.slow
@callers
def test_a_new_lambda_with_new_weights_compiles_nothing(call, compilations):
    def model(weights, bias):
        return lambda x: jax.nn.relu(lal.limit(x * weights, 0.5)) + jnp.sum(bias)

    first, second = model(X, np.ones(2, np.float32)), model(2 * X, np.zeros(2, np.float32))
    assert call(first) == 12 * 7 + 2
    assert compilations
    compilations.clear()
    assert call(second) == 12 * 14
    assert compilations == []


@pytest.mark.parametrize("name", CALLERS)
def test_a_call_traces_the_function_once_for_each_shape(name):
    traces = []
    CALLERS[name](lambda x: traces.append(x) or x)
    assert len(traces) == (2 if name == "bootstrap" else 1)  # the jackknife has a row fewer


def test_the_sign_of_a_zero_counts():
    assert [lal.sweep(lambda x, zero=zero: x / zero, X)[0] for zero in (0.0, -0.0)] == [np.inf, -np.inf]


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_derivative_rule_is_read_at_the_call(kind):
    def with_slope(slope):
        if kind == "jvp":
            function = jax.custom_jvp(lambda x: x)
            function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        else:
            function = jax.custom_vjp(lambda x: x)
            function.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
        return function

    for slope in (2.0, 3.0):
        assert (
            jax.grad(lambda x, slope=slope: lal.sweep(with_slope(slope), x, mesh=ONE_DEVICE).sum())(X)[0]
            == slope
        )


def test_a_batching_rule_is_read_at_the_call():
    for shift in (1.0, 2.0):
        function = jax.custom_batching.custom_vmap(lambda x: x)
        function.def_vmap(lambda size, batched, x, shift=shift: (x + shift, True))
        assert lal.sweep(function, X)[0] == 1 + shift


def test_evaluation_mode_takes_effect():
    dropout = nnx.Dropout(0.5)

    def losses(_, x):
        return dropout(x, rngs=nnx.Rngs(0))

    assert 0 in lal.training.per_example_losses(losses, None, X)
    dropout.eval()
    np.testing.assert_array_equal(lal.training.per_example_losses(losses, None, X), X)


def test_a_dict_with_enum_keys_and_a_callable_that_cannot_be_hashed():
    kind = enum.Enum("Kind", "A B")

    @dataclasses.dataclass
    class Scale:
        factors: dict

        def __call__(self, x):
            return self.factors[kind.B] * x

    assert lal.sweep(Scale({kind.A: 2.0, kind.B: 3.0}), X)[0] == 3


@pytest.mark.slow
def test_a_bootstrap_never_changes_with_later_events():
    def intervals(result):
        return [result.interval(0.2, "studentized", n_inner=5), result.interval(0.2, "bca")]

    def statistic(x):
        return jnp.mean(x**power) * factor + jnp.dot(weights, x[:2]) + jnp.dot(donated, x[:2])

    def start():
        return np.ones((), np.float32), np.ones(2, np.float32), jnp.ones(2)

    power, (factor, weights, donated) = 0.5, start()
    expected = intervals(resampling.bootstrap(KEY, statistic, X, n_resamples=99))
    result = resampling.bootstrap(KEY, statistic, X, n_resamples=99)
    stored = pickle.dumps(result)
    power, weights[0] = 3, 7
    donated.delete()
    _compiling._entries.clear()
    np.testing.assert_array_equal(intervals(result), expected)

    # A trace holds a view of a NumPy scalar array. After an edit the exported program runs, as for a pickle.
    factor[...] = 7
    _compiling._entries.clear()
    np.testing.assert_array_equal(intervals(result), intervals(pickle.loads(stored)))
    np.testing.assert_allclose(intervals(result), expected, rtol=1e-5)  # as a pickle is held to


def test_only_bca_needs_the_statistic_on_fewer_rows():
    result = resampling.bootstrap(KEY, lambda x: x @ X, X, n_resamples=99)
    assert np.isfinite(result.interval(0.2)).all()
    with pytest.raises(ValueError, match="one row left out"):
        result.interval(0.2, "bca")


@pytest.mark.slow
def test_a_bootstrap_is_copied_and_pickled_with_its_statistic():
    result = resampling.bootstrap(KEY, lambda x: jnp.mean(x[:, None] ** X[None, :2]), X, n_resamples=99)
    for twin in (copy.copy(result), copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        for options in ({"method": "bca"}, {"method": "studentized", "n_inner": 5}):
            np.testing.assert_allclose(*(r.interval(0.2, **options) for r in (twin, result)), rtol=1e-5)


def test_a_statistic_that_cannot_be_pickled_says_so():
    result = resampling.bootstrap(
        KEY, lambda x: jax.pure_callback(np.max, x[0], x, vmap_method="sequential"), X, **FEW
    )
    with pytest.warns(RuntimeWarning, match="cannot be stored"):
        twin = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(twin.replicates, result.replicates)


@pytest.mark.slow
@callers
def test_no_weights_stay_alive(call):
    model, copies = nnx.Linear(1, 37, rngs=nnx.Rngs(0)), []
    for _ in range(3):
        model.kernel[...] += 1
        copies.append(weakref.ref(model.kernel.get_value()))
        call(lambda x: jax.nn.relu(model(x[None])).sum())
    gc.collect()
    assert [reference() is not None for reference in copies] == [False, False, True]
    assert sum(array.shape == (1, 37) for array in jax.live_arrays()) == 1


@pytest.mark.slow
def test_the_cache_is_bounded_in_programs_and_in_the_weights_of_jitted_helpers(monkeypatch):
    def alive(weights):
        references = []
        for factor in range(5):
            own = jnp.asarray(weights + factor)
            references.append(weakref.ref(own))
            CALLERS["per_example_losses"](jax.jit(lambda x, own=own: (x * own).sum()))
        gc.collect()
        return [reference() is not None for reference in references]

    monkeypatch.setattr(_compiling, "_MOST_PROGRAMS", 3)
    monkeypatch.setattr(_compiling, "_MOST_BYTES", 100_000)
    assert alive(np.arange(2, dtype="f")) == [False, False, True, True, True]
    assert alive(np.arange(20_000, dtype="f")) == [False, False, False, False, True]


@pytest.mark.slow
def test_keys_may_vary_over_a_shard_map_while_the_data_do_not():
    def errors(keys):
        def statistic(x, *_):
            return jnp.std(2 * x) + X[0]

        return jnp.stack(
            [
                resampling.bootstrap(keys[0], statistic, X, **FEW).bias,
                resampling.residual_bootstrap(keys[0], statistic, X, X[::-1], **FEW).bias,
                resampling.permutation_test(keys[0], statistic, X, X, **FEW).p_value,
            ]
        )[None]

    keys, mesh = jax.random.split(KEY, 4), jax.sharding.Mesh(np.array(jax.devices()), ("keys",))
    spread = jax.shard_map(errors, mesh=mesh, in_specs=jax.P("keys"), out_specs=jax.P("keys"))
    np.testing.assert_allclose(jax.jit(spread)(keys)[3], errors(keys[3:])[0], rtol=1e-5)


def test_numpy_code_is_told_what_to_use():
    with pytest.raises(TypeError, match=r"write it with jax\.numpy"):
        resampling.bootstrap(KEY, np.median, X)


def test_an_eager_gradient_through_relu_compiles_once(compilations):
    def slope(w):
        return jax.grad(
            lambda w: lal.training.per_example_losses(lambda w, x: jax.nn.relu(w * x), w, X).sum()
        )(w)

    slope(1.0)
    compilations.clear()
    assert float(slope(2.0)) == 78 and compilations == []


def test_results_that_differ_in_a_derivative_rule_are_told_apart():
    def structure(slope):
        function = jax.custom_jvp(lambda x: x.std())
        function.defjvp(lambda primals, tangents: (function(*primals), slope * tangents[0].sum()))
        return jax.tree.structure(resampling.bootstrap(KEY, function, X, **FEW))

    assert structure(1.0) == structure(1.0) != structure(2.0)


@pytest.mark.four_devices
def test_a_closure_may_live_on_another_device():
    weights, x = jax.device_put(X, jax.devices()[1]), jax.device_put(X, jax.devices()[2])
    np.testing.assert_array_equal(lal.training.per_example_losses(lambda _, x: x * weights, None, x), X * X)


def test_disable_jit_gives_concrete_values():
    with jax.disable_jit():
        assert lal.training.per_example_losses(lambda w, x: w * np.asarray(x), 2.0, X)[0] == 2


def test_a_bootstrap_freezes_refs_and_arrays_inside_loops():
    power, weights = jax.new_ref(jnp.ones(())), np.ones(2, np.float32)
    helper = jax.jit(lambda x: jnp.sum(x**weights))
    result = resampling.bootstrap(KEY, lambda x: lax.map(helper, x ** power[...]).mean(), X, **FEW)
    power[...], weights[:] = 3.0, 2
    expected = resampling.bootstrap(KEY, lambda x: 2 * x.mean(), X, **FEW)
    np.testing.assert_allclose(result.studentized(5), expected.studentized(5), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_batch_of_bootstraps_is_pickled():
    batch = jax.vmap(lambda x: resampling.bootstrap(KEY, lambda x: jnp.std(x[:, None] * X), x, **FEW))(
        jnp.stack([X, X**2])
    )
    studentized = jax.vmap(lambda result: result.studentized(5))
    np.testing.assert_allclose(studentized(pickle.loads(pickle.dumps(batch))), studentized(batch), rtol=1e-4)


@pytest.mark.slow
@callers
def test_a_twin_of_an_array_that_was_edited_since_is_not_mistaken_for_it(call):
    """On JAX 0.12 a compiled program shares memory with an aligned NumPy array of a jitted helper."""

    def aligned_ones():
        room = np.ones(128, np.float32)
        return room[-room.ctypes.data % 64 // 4 :][:64]

    def function(weights):
        helper = jax.jit(lambda x: (x * weights).sum())
        return lambda x: helper(x) + 1

    first = aligned_ones()
    assert call(function(first)) == 12 * 64 + 1
    first[:] = 0
    assert call(function(aligned_ones())) == 12 * 64 + 1


def test_functions_that_differ_in_which_argument_they_read():
    for name, value in {"a": 1, "b": 2}.items():
        assert lal.sweep(lambda p, name=name: p[name], {"a": [1], "b": [2]}).tolist() == [value]


def test_a_root_follows_the_data_of_its_jitted_residual(tmp_path):
    def swept(value, folder=None):
        data = np.full(3, value, np.float32)
        residual = jax.jit(lambda x, scale: x - scale * jnp.mean(data))

        def root(scale):
            return lax.custom_root(
                lambda x: residual(x, scale), 0.0, lambda f, x: x - f(x), lambda g, y: y / g(1.0)
            )

        return lal.sweep(root, X[:2], checkpoint=folder).tolist()

    assert swept(2, tmp_path) == swept(2, tmp_path) == [2, 4]
    assert swept(5) == [5, 10]
    with pytest.raises(ValueError, match="differs in the function"):
        swept(5, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.nonzero(x < X, size=3)[0],
        lambda x: jnp.unique(X // x, size=3),
        lambda x: lax.scan(lambda total, row: (total + x * row, None), 0.0, X)[0],
        lambda x: jax.scipy.linalg.qr(x * X.reshape(4, 3), pivoting=True)[1],
    ],
    ids=["nonzero", "unique", "scan", "pivoted qr"],
)
def test_a_repeated_sweep_compiles_nothing(function, compilations):
    first = lal.sweep(function, X)
    compilations.clear()
    np.testing.assert_array_equal(lal.sweep(function, X), first)
    assert compilations == []


def test_a_pickle_holds_the_statistic_as_it_was_at_the_call():
    weights = np.ones(2, np.float32)
    result = resampling.bootstrap(KEY, jax.jit(lambda x: jnp.mean(x[:, None] ** weights)), X, n_resamples=99)
    expected = result.interval(0.2, "bca")
    weights[:] = 5
    for twin in (result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(twin.interval(0.2, "bca"), expected, rtol=1e-5)


def test_a_digest_holds_no_location():
    def function(x):
        return jnp.sort(x).at[jnp.argmax(x)].add(jnp.cumsum(x)[3]) + jnp.linalg.inv(jnp.diag(x))[0]

    module = programs.trace(function, X).program.exported.mlir_module()
    assert "loc(" in module and not re.search(r"loc\(|#loc", _functions._LOCATIONS.sub("", module))


def test_rbg_keys_keep_their_draws_where_the_function_cannot_be_lowered_alone():
    key = jax.random.key(0, impl="rbg")

    def runs(x):
        def trial(key):
            return jax.random.uniform(key) * lax.pmean(x, "outer")

        return lal.monte_carlo(key, trial, 3, keep=True, mesh=ONE_DEVICE).values

    expected = [jax.random.uniform(jax.random.fold_in(key, i)) for i in range(3)]
    np.testing.assert_array_equal(jax.vmap(runs, axis_name="outer")(jnp.ones(1))[0], expected)


def test_a_function_is_known_again_from_any_line():
    def draws(key):
        return [jax.random.normal(own, (3,)) for own in jax.random.split(key, 3)]

    def digest():
        return programs.trace(draws, KEY).program.digest

    first = digest()
    assert (lambda: digest())() == first
    text = programs.trace(draws, KEY).program.exported.mlir_module()
    assert "loc(" in text and "loc(" not in programs._functions._LOCATIONS.sub("", text)
