"""Programs written against a release keep working, and what they stored keeps opening."""

import inspect
import json
import pickle
import pickletools
import typing
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import lal_jax as lal
from lal_jax.resampling._scheme import Scheme
from tests.released import program
from tests.released.record import numbers, public_objects, signatures

FORMAT_1 = Path(__file__).parent / "format_1"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def recorded(name):
    return json.loads((FORMAT_1 / f"{name}.json").read_text())


def assert_recorded(tree, name, rtol):
    found = numbers(tree)
    expected = {path: x for path, x in recorded(name).items() if path.split("'")[1] in tree}
    assert expected
    for path, values in expected.items():
        if path == "['MonitorState'].limits":  # the two unused places held NaN, and may hold anything
            found[path][2:] = values[2:]
        np.testing.assert_allclose(found[path], values, rtol=rtol, atol=rtol / 100, err_msg=path)


@pytest.fixture(scope="module")
def unpickled():
    return pickle.loads((FORMAT_1 / "results.pickle").read_bytes())


def test_released_calls_still_bind():
    current = signatures()
    for path, old in recorded("signatures").items():
        new = current[path]
        positional = [parameter[:2] for parameter in old if parameter[1] in POSITIONAL]
        assert [parameter[:2] for parameter in new[: len(positional)]] == positional, path
        by_name = {name: (kind, default) for name, kind, default in new}
        for name, kind, default in old:
            new_kind, new_default = by_name.pop(name)
            assert new_kind == kind and default in (None, new_default), f"{path}: {name}"
        assert all(default is not None or kind.startswith("VAR") for kind, default in by_name.values()), path


def test_named_tuples_gain_no_field():
    old = recorded("signatures")
    for path, thing in public_objects():
        if path in old and hasattr(thing, "_fields"):
            assert list(thing._fields) == [name for name, *_ in old[path]]


def test_released_pickles_open_whole(unpickled):
    classes = {
        thing for path, thing in public_objects() if inspect.isclass(thing) and path in recorded("signatures")
    }
    assert classes <= {type(result) for result in unpickled.values()}
    assert_recorded(unpickled, "results", rtol=1e-7)
    assert unpickled["LimitMetric"].compute() == np.sort(program.X)[36]


@pytest.mark.filterwarnings("ignore:This plan does not say")
@pytest.mark.slow
def test_a_released_program_gives_its_results_and_resumes_its_checkpoint(unpickled):
    results = program.checkpointed(program.results())
    assert_recorded(results, "results", rtol=2e-4)
    assert_recorded(program.uses(unpickled), "uses", rtol=2e-4)
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(FORMAT_1 / "checkpoint", results)
        untyped = checkpointer.restore(FORMAT_1 / "checkpoint")
    assert_recorded(restored, "results", rtol=1e-7)
    np.testing.assert_array_equal(
        untyped["any statistic"]["replicates"], restored["any statistic"].replicates
    )
    bca = restored["any statistic"].interval(0.2, "bca")
    assert_recorded({**program.uses(restored), "any statistic": bca}, "uses", rtol=2e-4)


def test_a_released_bootstrap_that_cloudpickle_stored_with_its_function():
    """Such a pickle holds bytecode, which only one Python reads, so this builds the state that it gives."""
    result = lal.resampling.bootstrap(program.KEY, jnp.std, program.X, n_resamples=49)
    scheme, opened = Scheme(), object.__new__(lal.resampling.Bootstrap)
    vars(scheme).update(seeds=result._scheme.seeds, data=result._scheme.data, statistic=jnp.std, paired=True)
    opened.__setstate__({**vars(result), "_scheme": scheme})
    assert_recorded({"any statistic": opened.interval(0.2, "bca")}, "uses", rtol=2e-4)


def test_new_pickles_name_only_public_paths(unpickled):
    stored = pickle.dumps(unpickled)
    texts = {text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)}
    assert "lal_jax.resampling" in texts
    assert [text for text in texts if text.startswith("lal_jax") and "._" in text] == []
    assert_recorded(pickle.loads(stored), "results", rtol=1e-7)
    for _, thing in public_objects():
        if inspect.isclass(thing):
            assert "._" not in thing.__module__
            typing.get_type_hints(thing)
