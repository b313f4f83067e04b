"""Time each piece of work beside the other libraries, once their answers agree with ours."""

import contextlib
import math

import jax

from benchmarks import harness
from benchmarks.device import failures, peaks
from benchmarks.harness import print_line

HEADER = ["Work", "Library", "First call, s", "Later calls, ms", "Ratio", "Of bandwidth", "Of arithmetic"]
UNMEASURED = peaks.Peaks(math.nan, math.nan, "")


def print_table(all_work, device, libraries, left_out):
    """Gives the names of what failed."""
    print("\n### Times\n")
    failed = []
    try:
        best = peaks.measure(device)
        print(best.description)
    except Exception as error:
        best = UNMEASURED
        failed.append("the peaks")
        print(f"- The peaks: {failures.describe('The peaks', error)}")
    if left_out:
        print(f"- Left out: {', '.join(left_out)}.")
    print("- Every library works on one device.")
    print("- Data are float32, and products take no TF32. Each call waits for the device.")
    print("- Data lie on the device before a call, but `tune` takes its batches from the host.")
    print("- A first call includes compilation. Later ones give a median. Ratio is that time over ours.\n")

    print_line(HEADER)
    print_line(["---", "---", *["---:"] * 5])
    for work in all_work:
        with jax.default_device(device):  # or else `check_coverage` and `tune` would take every device
            failed += _print_work(work, libraries, best)

    print("\nA share is the work's bytes or operations over the time and the measured peak. They count so:\n")
    for work in all_work:
        print(f"- {work.name}: {work.counted}.")
    return failed


def _print_work(work, libraries, best):
    try:
        with jax.default_matmul_precision("highest"):
            times, errors = _measure(work, libraries)
    except Exception as error:
        times, errors = {}, {"lal_jax": failures.describe(work.name, error)}
    for library in libraries:
        with contextlib.suppress(Exception):  # a library that is broken has failed above
            library.release()

    lead = work.name
    for name, (first, later) in times.items():
        ratio = later / times["lal_jax"][1]
        of_bandwidth = work.n_bytes / later / best.bytes_a_second
        of_arithmetic = work.operations / later / best.operations_a_second
        seconds = f"{first:.2f}", harness.milliseconds(later)
        print_line([lead, name, *seconds, f"{ratio:,.2f}", _percent(of_bandwidth), _percent(of_arithmetic)])
        lead = ""
    for name, error in errors.items():
        print_line([lead, name, error, "", "", "", ""])
        lead = ""
    return [f"{work.name} ({name})" for name in errors]


def _measure(work, libraries):
    """By library: the times of its first call and of later ones, or else what went wrong."""
    contest = work.contest()
    function, arguments = harness.prepared(contest.ours)
    calls = {"lal_jax": lambda: function(*arguments)}
    our_first, answer = harness.once(calls["lal_jax"])
    firsts, errors = [our_first], {}
    for library in libraries:
        try:
            call = library.bound(contest.theirs, contest.arrays)
            first, theirs = harness.once(call)
            contest.ours.check(answer, library.to_numpy(theirs))
        except Exception as error:
            errors[library.name] = failures.describe(f"{work.name} ({library.name})", error)
        else:
            calls[library.name] = call
            firsts.append(first)
    laters = harness.medians(list(calls.values()))
    return dict(zip(calls, zip(firsts, laters, strict=True), strict=True)), errors


def _percent(share):
    return "" if math.isnan(share) else f"{share:.1%}"
