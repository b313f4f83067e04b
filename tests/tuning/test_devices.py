"""What a search asks of its devices: blocks, transfers, loops and memory."""

import collections
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from lal_jax._core import programs
from lal_jax._runs import engine
from lal_jax.tuning import _blocks, _cohort, _programs, _shelf, _trainer
from lal_jax.tuning._seating import Seating
from tests.parallel.test_sweep import mesh_of
from tests.tuning.toys import batches, init, losses, step, summary, tuned

pytestmark = pytest.mark.slow


@pytest.fixture
def around_calls(monkeypatch):
    """Has `hook(trainer, job, call, block)` stand in for each call of a program."""

    def install(hook):
        lowered = _trainer.CompiledTrainer.lowered

        def hooked(trainer, job, stack):
            call, scratch = lowered(trainer, job, stack)()
            return lambda: programs.Compiled(lambda block: hook(trainer, job, call, block), scratch)

        monkeypatch.setattr(_trainer.CompiledTrainer, "lowered", hooked)

    return install


def assert_alike(best, expected):
    assert (summary(best)[:2], best.best_step) == (summary(expected)[:2], expected.best_step)
    assert best.state["count"] == expected.state["count"]
    np.testing.assert_allclose(best.state["w"], expected.state["w"], rtol=1e-5)


@pytest.mark.parametrize(
    ("vmap_method", "has_effect", "catch", "width"),
    [
        ("sequential", False, (), 3),
        (None, False, (), 1),
        ("sequential", True, (), 1),
        ("sequential", False, KeyError, 1),
    ],
)
def test_batch_size_holds_with_a_callback_unless_that_would_be_wrong(
    vmap_method, has_effect, catch, width, around_calls
):
    widths, effects = set(), []

    def calling(point, state, batch):
        if has_effect:
            jax.debug.callback(effects.append, point["rate"])
        rate = jax.pure_callback(lambda rate: rate, point["rate"], point["rate"], vmap_method=vmap_method)
        return step(point | {"rate": rate}, state, batch)

    around_calls(lambda trainer, job, call, block: widths.add(trainer.width) or call(block))
    grid = lal.grid(rate=[0.01, 0.03], decay=[0.0])
    best = tuned(grid, functions=(init, calling, losses), n_steps=4, rungs=None, batch_size=3, catch=catch)
    assert (best.index, widths, len(effects)) == (1, {width}, 8 * has_effect)


def test_training_uses_up_its_states_and_uploads_only_two_numbers(around_calls):
    are_used_up = []

    def watched(trainer, job, call, block):
        if job is not _programs.take_steps:
            with jax.transfer_guard("disallow"):
                return call(block)
        first, length = engine.share(trainer.home, (block.first, block.length))
        with jax.transfer_guard("disallow"):
            states = call(block._replace(first=first, length=length))
        are_used_up.append(block.states[0].is_deleted())
        return states

    around_calls(watched)
    epochs = ((x[: 20 - i % 2], y[: 20 - i % 2]) for i, (x, y) in enumerate(batches()))
    scale = np.ones(3, np.float32)
    functions = init, lambda p, s, b: step(p, s, (b[0] * scale, b[1])), losses
    tuned(source=epochs, functions=functions, n_steps=8, rungs=None, every=4)
    assert are_used_up == [True] * 8


@pytest.mark.parametrize("n_devices", [1, 4])
def test_states_leave_the_devices_only_to_be_dealt_again(n_devices, monkeypatch):
    if jax.device_count() < n_devices:
        pytest.skip("needs four devices")
    read, loose = [], _shelf.Shelf.loose

    def counted(shelf, places):
        read.extend(places * (len(shelf.arrays) == 3))  # a result has two arrays
        return loose(shelf, places)

    monkeypatch.setattr(_shelf.Shelf, "loose", counted)
    options = {"mesh": mesh_of(n_devices), "batch_size": 4, "every": 5}
    tuned(rungs=None, **options)
    assert len(read) == 1  # the winner
    tuned(rungs={20: 4}, **options)
    assert len(read) <= 1 + 2 * 4 + 1  # the survivors with their best states, and the winner


@pytest.mark.parametrize("batch_size", [1, 4])
def test_donation_spares_a_best_state_from_long_ago(batch_size):
    functions = (
        lambda point: 0.0,
        lambda point, x, batch: x + point["rate"],
        lambda point, x: abs(x - 10) + point["rate"] + jnp.arange(50.0),
    )
    grid = lal.grid(rate=[2.0, 0.5, 0.25, 1.0, 5.0])
    for patience in (None, 2):
        options = {"n_steps": 64, "every": 2, "rungs": None, "patience": patience, "batch_size": batch_size}
        best = tuned(grid, functions=functions, **options)
        assert (best.index, best.best_step, best.state) == (2, 40, 10)


def test_the_next_batches_load_while_these_train(monkeypatch):
    read, found, wait = [], [], _blocks.Blocks.wait
    monkeypatch.setattr(
        _blocks.Blocks, "wait", lambda x, stays: found.append((x.step, len(read))) or wait(x, stays=stays)
    )
    tuned(source=(read.append(0) or batch for batch in batches()), rungs={20: 4})
    assert found == [(step, min(step + 33, 160)) for step in (20, 52, 84, 116, 148, 160)]


def test_an_accelerators_loops_have_a_fixed_length(monkeypatch):
    expected, modules, jitted = tuned(batch_size=4, every=25), [], programs.Kernel._jitted

    def lowered_for_cuda(kernel, *arguments, **options):
        function, leaves = jitted(kernel, *arguments, **options)
        modules.append(function.trace(*leaves).lower(lowering_platforms=("cuda",)).as_text())
        return function, leaves

    monkeypatch.setattr(programs.Kernel, "_jitted", lowered_for_cuda)
    monkeypatch.setattr(engine, "runs_on_cpu", lambda *_: False)
    assert_alike(tuned(batch_size=4, every=25), expected)
    (looping,) = [module for module in modules if "stablehlo.while" in module]
    assert re.search(r"cond \{\s+%\w+ = stablehlo.constant dense<8>", looping)
    donors = [len(re.findall("tf.aliasing_output|jax.buffer_donor", module)) for module in modules]
    assert donors == [0, 3, 3, 0]


def running_out(job, widest, *, skipped=0, loses_states=False):
    """A hook for `around_calls`: after `skipped` calls of the job, wider blocks run out of memory."""
    calls = itertools.count()

    def hook(trainer, called, call, block):
        if called is not job or trainer.width <= widest or next(calls) < skipped:
            return call(block)
        if loses_states:
            call(block)
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    return hook


@pytest.fixture
def blocks_of_eight(monkeypatch):
    monkeypatch.setattr(_trainer.CompiledTrainer, "_busy_width", lambda trainer: 8)


@pytest.mark.usefixtures("blocks_of_eight")
@pytest.mark.parametrize(
    ("job", "failure", "options"),
    [
        (_programs.start, {}, {}),
        (_programs.take_steps, {"loses_states": True}, {"correction": "bonferroni"}),
        (_programs.take_steps, {"skipped": 1, "loses_states": True}, {"mesh": mesh_of(1)}),
        (_programs.take_steps, {"skipped": 3}, {"every": 10}),
        (_programs.evaluate, {}, {"rungs": {100: 4}, "correction": "tail_mean", "catch": RuntimeError}),
    ],
)
def test_a_block_that_runs_out_of_memory_is_halved(job, failure, options, around_calls, capsys):
    expected = tuned(**options)
    around_calls(running_out(job, 2, **failure))
    with pytest.warns(lal.UsageWarning, match="halved") as warned:
        assert_alike(tuned(progress=True, **options), expected)
    assert [str(warning.message)[-13:] for warning in warned] == ["batch_size=4.", "batch_size=2."]
    assert re.search(r"(\d[\d,]*)/\1", capsys.readouterr().err.split("\r")[-1])


@pytest.mark.usefixtures("blocks_of_eight")
@pytest.mark.parametrize(
    ("failure", "options", "advice"),
    [
        ({}, {"batch_size": 8}, r"Pass batch_size=4\."),
        ({"skipped": 2, "loses_states": True}, {"rungs": None}, r"Pass batch_size=4\."),
        ({"skipped": 2}, {"correction": "bonferroni"}, "Pass batch_size=4, and start afresh"),
        ({}, {"batch_size": 1}, "no batch_size can help"),
    ],
)
def test_where_it_may_not_be_the_error_says_what_to_pass(failure, options, advice, around_calls):
    around_calls(running_out(_programs.take_steps, 0, **failure))
    with pytest.raises(jax.errors.JaxRuntimeError, match=advice):
        tuned(mesh=mesh_of(1), **options)


@pytest.mark.usefixtures("blocks_of_eight")
def test_a_resumed_search_halves_only_under_split(tmp_path, around_calls):
    expected = tuned()
    with pytest.raises(ValueError, match="ended after"):
        tuned(source=batches(50), checkpoint=tmp_path)
    around_calls(running_out(_programs.take_steps, 4, loses_states=True))
    with pytest.raises(jax.errors.JaxRuntimeError, match="start afresh"):
        tuned(checkpoint=tmp_path, correction="tail_mean")
    with pytest.warns(lal.UsageWarning, match="halved"):
        assert_alike(tuned(checkpoint=tmp_path), expected)


def test_states_wait_on_the_host_and_a_block_that_cannot_fit_is_refused(monkeypatch):
    expected = tuned(batch_size=2, every=10, patience=2)
    monkeypatch.setattr(programs, "device_memory", lambda on_cpu: 100)  # a state has 20 bytes
    monkeypatch.setattr(_shelf, "_overwritten", None)
    assert summary(tuned(batch_size=2, every=10, patience=2)) == summary(expected)
    monkeypatch.setattr(_cohort, "CompiledCohort", None)
    with pytest.raises(ValueError, match=r"block of 6 points .* smaller batch_size"):
        tuned(batch_size=6)


def test_survivors_keep_their_process_while_it_has_room():
    device = collections.namedtuple("device", ["id", "process_index"])
    devices = [device(i, i // 2) for i in range(6)]
    for homes, n_moved in [([2, 2, 2], 0), ([0, 1, 2, 1], 1), ([1] * 7, 3), ([0, 0, 1, 1, 2, 2] * 4, 0)]:
        seats = Seating(-(-len(homes) // 2)).seated(homes, devices, 2)
        assert sorted(point for block in seats for point in block.points) == list(range(len(homes)))
        assert max(block.turn for block in seats) == (len(homes) - 1) // 12
        assert sum(homes[i] != block.device // 2 for block in seats for i in block.points) == n_moved
