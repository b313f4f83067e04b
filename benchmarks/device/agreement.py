"""Run each case on two sides, and compare the answers."""

import contextlib
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

import lal_jax as lal
from benchmarks.device import failures
from benchmarks.device.case import ATOL, RTOL
from benchmarks.harness import print_line

CASES_AT_ONCE = 16


class Side(NamedTuple):
    name: str
    device: jax.Device
    pure_xla: bool = False

    @contextlib.contextmanager
    def entered(self):
        with jax.default_device(self.device), lal.pure_xla(self.pure_xla):
            yield


class Agreement(NamedTuple):
    n_exact: int
    n_rounded: int
    worst: float  # the largest difference, as a share of its tolerance


def sides_for(device, has_kernels):
    """The side under test, and its reference."""
    cpu = jax.devices("cpu")[0]
    reference = Side("the CPU with its kernels" if has_kernels else "XLA's forms on the CPU", cpu)
    if device.platform == "cpu":
        return Side("XLA's forms on the CPU", cpu, pure_xla=True), reference
    return Side(device.device_kind, device), reference


def start(case, side, compilers):
    """A function that gives the case's answer on this side. Its program compiles meanwhile."""
    arguments = jax.device_put(case.arguments, side.device)
    program = None
    if case.jit:
        with side.entered():
            program = compilers.submit(jax.jit(case.call).lower(*arguments).compile)

    def answer():
        with side.entered():
            function = case.call if program is None else program.result()
            result = function(*arguments)
        _require_on(side.device, result)
        return jax.device_get(result)

    return answer


def _require_on(device, result):
    """Work that had moved to the other side would agree, and show nothing."""
    arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
    places = {place for array in arrays for place in array.devices()}
    if strays := places - {device}:
        raise AssertionError(f"a result lies on {strays.pop()}, not on {device}")


def compare(found, expected, atol=ATOL):
    """Raises an AssertionError that names the first part to differ."""
    if jax.tree.structure(found) != jax.tree.structure(expected):
        raise AssertionError("the results differ in structure")
    n_exact, n_rounded, worst = 0, 0, 0.0
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        ours, theirs = np.asarray(ours), np.asarray(theirs)
        kind, part = path[0].key, jax.tree_util.keystr(path)
        if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
            raise AssertionError(f"{part} is {ours.dtype}{ours.shape}, against {theirs.dtype}{theirs.shape}")

        if kind == "true":
            _require(ours & theirs, f"{part} is false", ours, theirs)
            n_exact += ours.size
        elif kind == "exact" or ours.dtype.kind != "f":
            _require(_is_equal(ours, theirs), f"{part} is not equal", ours, theirs)
            n_exact += ours.size
        else:
            shares = _shares_of_tolerance(ours, theirs, atol)
            _require(shares <= 1, f"{part} is beyond rounding", ours, theirs)
            _require_sensitive(part, theirs, atol)
            n_rounded += ours.size
            worst = max(worst, shares.max(initial=0))
    return Agreement(n_exact, n_rounded, worst)


def _is_equal(ours, theirs):
    both_nan = (ours != ours) & (theirs != theirs)
    return (ours == theirs) | both_nan


def _shares_of_tolerance(ours, theirs, atol):
    """NaN where only one side is NaN or infinite, which passes no test."""
    with np.errstate(invalid="ignore"):
        shares = np.abs(np.float64(ours) - theirs) / (atol + RTOL * np.abs(theirs))
    return np.where(_is_equal(ours, theirs), 0, shares)


def _require_sensitive(part, reference, atol):
    """Values that are all tiny, infinite or NaN would agree, and show nothing."""
    shares = _shares_of_tolerance(1.01 * reference, reference, atol)
    if not np.any(shares > 1):
        raise AssertionError(f"{part} would pass if it were 1% off, so its case needs other data")


def _require(holds, complaint, ours, theirs):
    wrong = np.flatnonzero(~holds)
    if wrong.size:
        first = wrong[0]
        raise AssertionError(
            f"{complaint} in {wrong.size} of {ours.size} places; "
            f"at {first} it is {ours.flat[first]!s}, and the reference's is {theirs.flat[first]!s}"
        )


def _outcomes(cases, sides):
    """Each case with its agreement, or its error. Most of the time is compilation, so that takes threads."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as compilers:
        for first in range(0, len(cases), CASES_AT_ONCE):
            chunk = cases[first : first + CASES_AT_ONCE]
            started = [_or_error(_start_both, case, sides, compilers) for case in chunk]
            for case, finish in zip(chunk, started, strict=True):
                yield case, finish if isinstance(finish, Exception) else _or_error(finish)
            jax.clear_caches()  # each program holds memory maps, of which a process may have only so many


def _start_both(case, sides, compilers):
    answers = [start(case, side, compilers) for side in sides]
    return functools.partial(_finish, case, *answers)


def _finish(case, tested, reference):
    return compare(tested(), reference(), case.atol)


def _or_error(function, *arguments):
    try:
        return function(*arguments)
    except Exception as error:
        return error


def print_table(cases, tested, reference):
    """Gives the names of the cases that failed."""
    print(f"\n### Answers: {tested.name}, against {reference.name}\n")
    if tested.name == reference.name:
        print("**Both sides are the same here**, so this shows only that the cases run and the ties hold.\n")
    elif tested.device == reference.device:
        print("A function with no kernel runs the same program on both sides.\n")
    print(
        "Ranks, counts, booleans and order statistics must be equal. Other floats may differ by "
        f"{ATOL:g} + {RTOL:g} times their size, unless the row says otherwise.\n"
    )
    print_line(["Case", "Equal values", "Rounded values", "Most of the tolerance used", "Result"])
    print_line(["---", "---:", "---:", "---:", "---"])
    failed = []
    for case, outcome in _outcomes(cases, (tested, reference)):
        if isinstance(outcome, Exception):
            failed.append(case.name)
            print_line([f"`{case.name}`", "", "", "", failures.describe(case.name, outcome)])
        else:
            print_line(_cells(case, outcome))
    print(f"\n{len(cases) - len(failed)} of {len(cases)} cases agree.")
    return failed


def _cells(case, agreement):
    used = f"{agreement.worst:.1%}" if agreement.n_rounded else ""
    result = "agrees" if case.atol == ATOL else f"agrees, with {case.atol:g} for {ATOL:g}"
    return [f"`{case.name}`", f"{agreement.n_exact:,}", f"{agreement.n_rounded:,}", used, result]
