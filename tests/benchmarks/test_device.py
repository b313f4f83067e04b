"""`python -m benchmarks.device` runs, leaves no function out, and can fail."""

import re
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal
from benchmarks import harness
from benchmarks.device import agreement, cases, command, libraries, machine, peaks, ties, timing, work
from benchmarks.device.case import Case
from lal_jax._core import native, numerics
from lal_jax._core.native import build
from tests.contract_cases import CASES

ROOT = Path(__file__).parents[2]
PACKAGES = set(lal._SUBPACKAGES) - {"plot"}
ONE = np.float32([1, 1])
NEXT = np.nextafter(ONE, np.float32(2))


def run(*arguments):
    program = [sys.executable, "-m", "benchmarks.device", *arguments]
    done = subprocess.run(program, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture
def no_waiting(monkeypatch):
    """One call of each contestant, and made-up peaks."""
    monkeypatch.setattr(harness, "medians", lambda calls: [harness.once(call)[0] for call in calls])
    monkeypatch.setattr(peaks, "measure", lambda device: peaks.Peaks(1e9, 1e9, ""))
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # later tests would compile everything again
    monkeypatch.setattr(machine, "provide_kernels", lambda: None)


@pytest.fixture
def fresh_programs():
    """A patch must reach the functions that were compiled before it, and none after it."""
    jax.clear_caches()
    yield
    jax.clear_caches()


def answer_of(case):
    with lal.pure_xla():
        return jax.device_get(jax.jit(case.call)(*case.arguments))


def test_no_public_function_is_left_out():
    names = [*lal.__all__, *(f"{p}.{name}" for p in PACKAGES for name in getattr(lal, p).__all__)]
    within_other_cases = {"pure_xla", "static", "training.report", "training.latest"}
    on_the_host = {"table"}
    compared = [case.name for case in cases.all_cases()]
    assert {name for name in names if name.islower()} - within_other_cases - on_the_host <= set(compared)
    assert len(set(compared)) == len(compared)
    assert cases.ORDER_STATISTICS <= set(CASES) <= set(compared)


def test_no_state_that_takes_losses_is_left_out():
    members = {
        f"{p}.{name}": getattr(getattr(lal, p), name) for p in PACKAGES for name in getattr(lal, p).__all__
    }
    states = {name for name, member in members.items() if hasattr(member, "update")}
    assert "online.MeanSequence" in states
    assert states <= {case.name for case in cases.all_cases()}


@pytest.mark.parametrize(
    ("kind", "found", "expected"),
    [
        ("exact", ONE, NEXT),
        ("rounded", ONE, ONE * np.float32(1.001)),
        ("rounded", np.int32([10**6]), np.int32([10**6 + 1])),
        ("rounded", np.array([True]), np.array([False])),
        ("rounded", ONE * np.nan, ONE),
        ("rounded", ONE, ONE * np.inf),
        ("rounded", ONE * np.inf, ONE),
        ("rounded", ONE, ONE[:1]),
        ("rounded", ONE, np.float64(ONE)),
        ("rounded", ONE, [ONE]),
        ("true", np.array([False]), np.array([False])),
    ],
)
def test_a_difference_is_found(kind, found, expected):
    with pytest.raises(AssertionError):
        agreement.compare({kind: found}, {kind: expected})


@pytest.mark.parametrize("value", [0, 1e-8, np.inf, np.nan])
def test_values_that_could_not_differ_are_refused(value):
    answer = {"rounded": (ONE, ONE * np.float32(value))}
    with pytest.raises(AssertionError, match="1% off"):
        agreement.compare(answer, answer)


def test_rounding_and_equal_infinities_are_no_difference():
    special = np.float32([np.inf, np.nan])
    found = agreement.compare(*({"rounded": np.r_[x, special], "exact": special} for x in (ONE, NEXT)))
    assert (found.n_exact, found.n_rounded) == (2, 4)
    assert 0 < found.worst < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("toward", [0.0, 2.0])
def test_a_ratio_that_is_one_ulp_off_on_both_sides_fails_its_ties(toward, fresh_programs, monkeypatch):
    exact_ratio = numerics.exact_ratio
    monkeypatch.setattr(numerics, "exact_ratio", lambda *parts: jnp.nextafter(exact_ratio(*parts), toward))
    with_no_ratio = {"ties of limit", "ties of rank"}
    for case in ties.all_cases():
        if case.jit and case.name not in with_no_ratio:
            answer = answer_of(case)
            with pytest.raises(AssertionError, match="is false"):
                agreement.compare(answer, answer)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["density.p_value, 59 x 32", "density.fit_neighbors, 499 x 64"])
def test_a_product_in_tf32_fails_the_wide_cases(name, fresh_programs, monkeypatch):
    def in_tf32(a, b):
        return matmul(*(jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=10) for x in (a, b)))

    (case,) = (case for case in cases.all_cases() if case.name == name)
    expected, matmul = answer_of(case), numerics.matmul
    monkeypatch.setattr(numerics, "matmul", in_tf32)
    jax.clear_caches()
    with pytest.raises(AssertionError, match="is not equal"):
        agreement.compare(answer_of(case), expected)


@pytest.mark.cpu_kernels
@pytest.mark.parametrize("jit", [False, True])
def test_failures_hide_no_row_and_set_the_status(jit, no_waiting, monkeypatch, capsys):
    def differs(x):
        return {"exact": x + native.has_kernels()}

    calls = {"differs": differs, "raises": lambda x: x.missing, "fine": lambda x: {"exact": x + 1}}
    made_up = [Case(name, call, (ONE,), jit) for name, call in calls.items()]
    monkeypatch.setattr(cases, "all_cases", lambda: made_up)
    assert command.main(["compare"]) == 1
    printed = capsys.readouterr().out
    assert re.search(r"`differs` .*failed.* is not equal in 2 of 2", printed)
    assert re.search(r"`raises` .*failed.*AttributeError", printed)
    assert re.search(r"`fine` .* agrees", printed)
    assert command.main(["compare", "--only", "fine"]) == 0


@pytest.mark.four_devices
def test_work_that_left_its_device_fails(no_waiting):
    sides = [agreement.Side(str(device), device) for device in jax.devices()[1:3]]
    stays = Case("stays", lambda x: {"exact": x + 1}, (ONE,))
    leaves = Case("leaves", lambda x: {"exact": jax.device_put(x, jax.devices()[0])}, (ONE,), jit=False)
    assert agreement.print_table([leaves, stays], *sides) == ["leaves"]


def test_a_peer_that_disagrees_is_not_timed_and_hides_no_row(no_waiting, monkeypatch, capsys):
    def made_up(name, theirs):
        row = harness.Row(name, jnp.negative, (ONE,), [], harness.close())
        return work.Work(name, lambda: work.Contest(row, theirs, (ONE,)), 1, 1, "")

    rows = [made_up("Wrong", lambda library, x: x), made_up("Right", lambda library, x: -x)]
    monkeypatch.setattr(work, "all_work", lambda sizes: rows)
    monkeypatch.setattr(libraries, "find", lambda device: ([libraries.PlainJax()], []))
    assert command.main(["time"]) == 1
    printed = capsys.readouterr().out
    assert re.search(r"Wrong \| lal_jax .*\n.*`jax.numpy` \| \*\*failed", printed)
    assert re.search(r"Right \| lal_jax .*\n.*`jax.numpy` \| \d", printed)


@pytest.mark.slow
@pytest.mark.four_devices
@pytest.mark.parametrize("name", ["Coverage check", "Search"])
def test_work_that_would_spread_is_timed_on_one_device(name, no_waiting, monkeypatch):
    def shard_map(*arguments, **options):
        if "mesh" in options:
            mesh_sizes.append(options["mesh"].size)
        return original(*arguments, **options)

    original, mesh_sizes = jax.shard_map, []
    monkeypatch.setattr(jax, "shard_map", shard_map)
    (item,) = (item for item in work.all_work(work.SMALL) if item.name.startswith(name))
    assert timing.print_table([item], jax.devices()[0], [], []) == []
    assert max(mesh_sizes, default=1) == 1

    untimed = item.contest().ours
    untimed.ours(*untimed.arguments)
    assert max(mesh_sizes) == jax.device_count()


@pytest.mark.parametrize("pattern", ["no such row", "("])
def test_a_pattern_that_picks_nothing_is_an_error(pattern):
    with pytest.raises(SystemExit, match="2"):
        command.main(["--only", pattern])


def test_missing_kernels_are_built_or_done_without(monkeypatch, tmp_path):
    def fail():
        raise RuntimeError("It does not compile.")

    monkeypatch.setattr(build, "library_path", lambda name: tmp_path / name)
    monkeypatch.setattr(build, "is_supported", lambda: True)
    monkeypatch.setattr(build, "build", fail)
    monkeypatch.setattr(native, "has_kernels", lambda: False)
    monkeypatch.setattr(build, "system_compiler", lambda: None)
    assert "compiler" in machine.provide_kernels()
    monkeypatch.setattr(build, "system_compiler", lambda: ["c++"])
    assert "build failed" in machine.provide_kernels()


def numpy_as_cupy(waits):
    """CuPy follows NumPy, so this runs an eager peer's code, though not CuPy itself."""
    cupy = types.ModuleType("cupy")
    cupy.__getattr__ = lambda name: getattr(np, name)
    device = types.SimpleNamespace(synchronize=lambda: waits.append(True))
    cupy.cuda = types.SimpleNamespace(is_available=lambda: True, Device=lambda: device)
    rng = np.random.default_rng(0)
    cupy.random = types.SimpleNamespace(random=rng.random)
    cupy.asnumpy = np.asarray
    return libraries.CuPy(cupy, "gpu")


@pytest.mark.slow
@pytest.mark.parametrize("item", work.all_work(work.SMALL), ids=lambda item: item.name.split()[0].strip(","))
def test_each_timed_row_agrees_with_its_peers(item):
    contest, waits = item.contest(), []
    answer = contest.ours.ours(*contest.ours.arguments)
    for library in (libraries.PlainJax(), numpy_as_cupy(waits)):
        with jax.default_matmul_precision("highest"):
            theirs = library.bound(contest.theirs, contest.arrays)()
        contest.ours.check(answer, library.to_numpy(theirs))
    assert len(waits) == 2  # for the data, and for the call


@pytest.mark.slow
def test_the_command_runs():
    printed = run("--only", "^(limit|study|tune|watch, .*|ties of conformal.p_.*|Limits, .*)$")
    assert "6 of 6 cases agree" in printed
    assert re.search(r"Limits.* lal_jax .*%.*\n.*`jax.numpy`", printed)
    assert ("no accelerator" in printed) == (jax.default_backend() == "cpu")
    assert jax.__version__ in printed


@pytest.mark.exhaustive
def test_the_whole_command_passes():
    assert "Nothing failed" in run()
