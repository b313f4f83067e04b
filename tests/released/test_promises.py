"""Programs written against a release keep working, and what they stored keeps opening."""

import inspect
import json
import pickle
import shutil
import typing
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest

import lal_jax as lal
from lal_jax._old_paths import Fields
from tests.released import program_1, program_2, program_3
from tests.released.record import numbers, public_objects, signatures

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
MIGRATED = ["jitted helper"]


class Release(typing.NamedTuple):
    folder: Path
    program: object

    def recorded(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def unpickled(self, name="results"):
        return pickle.loads((self.folder / f"{name}.pickle").read_bytes())

    def assert_recorded(self, tree, name, rtol):
        found = numbers({key: value for key, value in tree.items() if key != "Static"})
        expected = {path: x for path, x in self.recorded(name).items() if path.split("'")[1] in tree}
        assert expected
        for path, values in expected.items():
            if path.startswith("['jitted helper']._scheme.statistic") and path not in found:
                continue  # a jitted helper's arrays are now part of its program
            if path in ("['MonitorState'].limits", "['stateful monitor'].limits") and name == "results":
                # The two unused places may hold anything.
                found[path][2:] = values[2:]
            if path.endswith(".best.tier"):  # the bits above the tier's two hold a note
                found[path], values = np.mod(found[path], 4), np.mod(values, 4)
            np.testing.assert_allclose(found[path], values, rtol=rtol, atol=rtol / 100, err_msg=path)


FIRST = Release(Path(__file__).with_name("format_1"), program_1)
SECOND = Release(Path(__file__).with_name("format_2"), program_2)
THIRD = Release(Path(__file__).with_name("format_3"), program_3)
releases = pytest.mark.parametrize(
    "release", [FIRST, SECOND, THIRD], ids=["format 1", "format 2", "format 3"]
)


@releases
def test_released_calls_still_bind(release):
    current = signatures()
    for path, old in release.recorded("signatures").items():
        new = current[path]
        positional = [parameter[:2] for parameter in old if parameter[1] in POSITIONAL]
        assert [parameter[:2] for parameter in new[: len(positional)]] == positional, path
        by_name = {name: (kind, default) for name, kind, default in new}
        for name, kind, default in old:
            new_kind, new_default = by_name.pop(name)
            assert new_kind == kind and default in (None, new_default), f"{path}: {name}"
        assert all(default is not None or kind.startswith("VAR") for kind, default in by_name.values()), path


@releases
def test_named_tuples_gain_no_field(release):
    old = release.recorded("signatures")
    for path, thing in public_objects():
        if path in old and hasattr(thing, "_fields"):
            assert list(thing._fields) == [name for name, *_ in old[path]]


@releases
def test_released_pickles_open_whole(release):
    unpickled, names = release.unpickled(), release.recorded("signatures")
    classes = {thing for path, thing in public_objects() if inspect.isclass(thing) and path in names}
    objects = release.unpickled("objects") if release is THIRD else {}
    assert classes <= {type(result) for result in (unpickled | objects).values()}
    release.assert_recorded(unpickled, "results", rtol=1e-7)
    assert unpickled["LimitMetric"].compute() == np.sort(program_1.X)[36]


@pytest.mark.filterwarnings("ignore:This plan does not say")
@pytest.mark.slow
@releases
def test_a_released_program_gives_its_results_and_resumes_its_checkpoint(release):
    program, path = release.program, release.folder / "checkpoint"
    results = program.checkpointed(program.results())
    release.assert_recorded(results, "results", rtol=2e-4)
    release.assert_recorded(program.uses(release.unpickled()), "uses", rtol=2e-4)
    migrated = MIGRATED if release is SECOND else []
    with ocp.StandardCheckpointer() as checkpointer:
        untyped = checkpointer.restore(path)
        # Only a bootstrap of a jitted closure needs the changelog's step, so here it stays as it was stored.
        restored = checkpointer.restore(path, results | {name: untyped[name] for name in migrated})
    if migrated:
        np.testing.assert_array_equal(
            untyped[MIGRATED[0]]["_scheme"]["statistic"]["whole"]["arrays"], [program.WEIGHTS]
        )
        target = jax.tree.map(jnp.zeros_like, {name: results[name] for name in MIGRATED})
        restored |= ocp.PyTreeCheckpointer().restore(
            path, ocp.args.PyTreeRestore(target, partial_restore=True)
        )
    release.assert_recorded(restored, "results", rtol=1e-7)
    np.testing.assert_array_equal(untyped["Bootstrap"]["replicates"], restored["Bootstrap"].replicates)
    release.assert_recorded(program.uses(restored), "uses", rtol=2e-4)


def test_released_sweep_folders_resume_and_refuse_another_function(tmp_path):
    folder = shutil.copytree(SECOND.folder / "long_runs", tmp_path / "runs")
    for lost in folder.glob("*/piece-0-2-4.npz"):
        lost.unlink()
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("*/*.npz")}
    with pytest.warns(lal.UsageWarning, match="Other versions"):
        SECOND.assert_recorded(program_2.long_runs(folder), "long_runs", rtol=1e-5)
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert len(list(folder.glob("*/*.npz"))) == len(kept) + 3
    with pytest.raises(ValueError, match="gives other results"):
        program_2.long_runs(folder, scale=1.5)


@pytest.mark.filterwarnings("ignore:.*runs failed")
@pytest.mark.parametrize(
    "source", ["pickled", "pickled again", pytest.param("made now", marks=pytest.mark.slow)]
)
def test_released_searches_studies_and_grids_hold_and_do_what_they_did(source):
    objects = program_3.objects() if source == "made now" else THIRD.unpickled("objects")
    if source == "pickled again":
        objects = pickle.loads(pickle.dumps(objects))
    THIRD.assert_recorded(program_3.read(objects), "objects", rtol=1e-5)


def dtypes_of(tree):
    return [np.asarray(leaf).dtype for leaf in jax.tree.leaves(tree)]


def stored_pieces(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs failed", "ignore:.*was checked only by")
@pytest.mark.parametrize("name", [name for name in program_3.FOLDERS if name != "sweep_of_powers"])
def test_folders_of_release_3_are_read_and_resumed(name, tmp_path):
    """Their results were recorded as they were computed, before any was read back."""
    folder, run = shutil.copytree(THIRD.folder / "long_runs" / name, tmp_path / name), program_3.FOLDERS[name]
    stored = stored_pieces(folder)
    read = run(folder)
    THIRD.assert_recorded({name: read}, "long_runs", rtol=1e-5)
    assert stored_pieces(folder) == stored

    max(stored).unlink()
    resumed, fresh = run(folder), run(None)
    THIRD.assert_recorded({name: resumed}, "long_runs", rtol=1e-5)
    for found in (read, resumed):
        assert dtypes_of(found) == dtypes_of(fresh)


def test_a_folder_with_the_wrong_numbers_of_release_3_is_refused(tmp_path):
    folder = shutil.copytree(THIRD.folder / "long_runs/sweep_of_powers", tmp_path / "runs")
    with pytest.raises(ValueError, match=r"other results.*32-bit arrays"):
        program_3.sweep_of_powers(folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("step", lambda point, guess, batch: guess + 0.1 * point["rate"] * (batch.mean() - guess)),
        ("held_out_losses", lambda point, guess: abs(program_3.Y - guess.mean()) ** 2),
    ],
)
def test_a_search_of_release_3_refuses_an_edited_function(name, edit, tmp_path, monkeypatch):
    folder = shutil.copytree(THIRD.folder / "long_runs/search", tmp_path / "search")
    monkeypatch.setattr(program_3, name, edit)
    if json.loads((folder / "lal_jax.json").read_text())["versions"]["jax"] != jax.__version__:
        pytest.skip("under another JAX, another program is no sign of an edit")
    with pytest.raises(ValueError, match="differs in the functions"):
        program_3.search_of_columns(folder)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was checked only by")
def test_folders_of_release_3_take_more_rows(tmp_path, monkeypatch):
    folder = shutil.copytree(THIRD.folder / "long_runs", tmp_path / "runs")
    monkeypatch.setattr(program_3, "ROWS", [{"rate": 0.3, "width": 2, "seed": 5}, *program_3.ROWS[::-1]])
    monkeypatch.setattr(program_3, "FRAME", pd.concat([program_3.FRAME + 1, program_3.FRAME]))
    for name in ("sweep_of_rows", "search_of_rows", "plain_study"):
        run = program_3.FOLDERS[name]
        fresh = run(None)
        for _ in range(2):
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), run(folder / name), fresh)


@pytest.mark.filterwarnings("ignore:.*was checked only by")
def test_a_folder_of_rows_from_release_2_is_read(tmp_path):
    folder = shutil.copytree(SECOND.folder / "rows", tmp_path / "rows")
    stored = stored_pieces(folder)
    for _ in range(2):
        np.testing.assert_allclose(program_2.sweep_of_rows(folder), [0.05, 0.0015, 0.05], rtol=1e-6)
    assert stored_pieces(folder) == stored


def test_a_released_bootstrap_that_cloudpickle_stored_with_its_function():
    """Such a pickle holds bytecode, which only one Python reads, so this builds the state that it gives."""
    result = lal.resampling.bootstrap(program_1.KEY, jnp.std, program_1.X, n_resamples=49)
    scheme, opened = Fields(), object.__new__(lal.resampling.Bootstrap)
    vars(scheme).update(seeds=result._scheme.seeds, data=result._scheme.data, statistic=jnp.std, paired=True)
    opened.__setstate__({**vars(result), "_scheme": scheme})
    FIRST.assert_recorded({"any statistic": opened.interval(0.2, "bca")}, "uses", rtol=2e-4)


@releases
def test_opened_results_are_pickled_again(release):
    release.assert_recorded(pickle.loads(pickle.dumps(release.unpickled())), "results", rtol=1e-7)


def test_public_classes_show_their_source_and_types():
    for _, thing in public_objects():
        if inspect.isclass(thing):
            assert f"class {thing.__name__}" in inspect.getsource(thing)
            typing.get_type_hints(thing)
