"""Time our call and its peers on the same data, check that they agree, and print a Markdown table."""

import functools
import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.optional import NotInstalledError


class Peer(NamedTuple):
    name: str
    call: Callable
    target: float | None = None  # the least ratio of the peer's time to ours that we aim for
    check: Callable | None = None  # replaces the row's check
    scale: float = 1.0  # for a slow peer that is timed on a part of the work


class Row(NamedTuple):
    name: str
    ours: Callable
    arguments: tuple
    peers: list[Peer]
    check: Callable
    jit: bool = True
    paired: int = 0  # so many pairs of calls, for a difference of a few percent from one peer


def close(rtol=1e-5, atol=0.0):
    return lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol)


def one_pass(values):
    """The floor for a kernel that must read its input."""
    return Peer("floor: `np.max`, one pass", values.max, None, lambda *_: None)


def arithmetic_peak(operations):
    """The floor for so many vector-lane operations: BLAS's time for as many multiply-adds, on all cores."""
    matrix = np.ones((1000, 1000), np.float32)
    return Peer("floor: arithmetic peak", lambda: matrix @ matrix, None, lambda *_: None, operations / 1e9)


def once(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def medians(calls, rounds=3, seconds_a_turn=0.15):
    """Contestants take turns, so that a drift in the machine's speed reaches them all."""
    times = [[] for _ in calls]
    for _ in range(rounds):
        for call, samples in zip(calls, times, strict=True):
            if sum(samples) < 3:
                time.sleep(0.1)  # BLAS threads spin for a while after the previous contestant
                end = time.perf_counter() + seconds_a_turn
                samples.append(once(call)[0])
                while time.perf_counter() < end:
                    samples.append(once(call)[0])
    return [statistics.median(samples) for samples in times]


def _paired_medians(calls, pairs):
    """Times whose ratio is the median over neighbouring calls. Who goes first alternates."""
    times = np.array(
        [[once(call)[0] for call in calls[::order]][::order] for order in (1, -1) * (pairs // 2)]
    )
    ours = np.median(times[:, 0])
    return ours, ours * np.median(times[:, 1] / times[:, 0])


def _host_peak(call):
    tracemalloc.start()
    jax.block_until_ready(call())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def prepared(row):
    """Our function and its arguments, ready for a first call."""
    arguments = jax.block_until_ready(jax.device_put(row.arguments)) if row.jit else row.arguments
    jax.clear_caches()  # a first call must trace and compile all that it needs
    return jax.jit(row.ours) if row.jit else row.ours, arguments


def _checked_peers(row, answer):
    """The peers that are installed, which must agree with us, and a note for each of the others."""
    found, notes = [], []
    for peer in row.peers:
        try:
            theirs = jax.block_until_ready(peer.call())
        except NotInstalledError as error:
            notes.append(f"{peer.name}: lacks `{error}`")
            continue
        (peer.check or row.check)(answer, theirs)
        found.append(peer)
    return found, notes


def measure(row):
    """Yield one line of the table for each peer."""
    function, arguments = prepared(row)
    first, answer = once(lambda: function(*arguments))
    peers, notes = _checked_peers(row, answer)
    timer = functools.partial(_paired_medians, pairs=row.paired) if row.paired else medians
    ours, *theirs = timer([lambda: function(*arguments), *(peer.call for peer in peers)])

    memory = ""
    if row.jit:
        usage = function.lower(*arguments).compile().memory_analysis()
        peak = (
            usage.temp_size_in_bytes + usage.output_size_in_bytes + _host_peak(lambda: function(*arguments))
        )
        memory = f"{peak / 1e6:.1f}"
    lead = [row.name, milliseconds(ours), f"{first:.2f}", memory]
    if not row.peers:
        yield [*lead, "", "", "", "", ""]
    for peer, seconds in zip(peers, theirs, strict=True):
        ratio = seconds * peer.scale / ours
        target = (
            ""
            if peer.target is None
            else f"{peer.target:.3g}" + (" **missed**" if ratio < peer.target else "")
        )
        yield [
            *lead,
            peer.name,
            milliseconds(seconds * peer.scale),
            f"{ratio:,.{3 if row.paired else 2}f}",
            f"{seconds * peer.scale / first:,.2g}"
            if seconds * peer.scale < 10 * first
            else f"{seconds * peer.scale / first:,.0f}",
            target,
        ]
        lead = [""] * 4
    for note in notes:
        yield [*lead, note, "", "", "", ""]
        lead = [""] * 4


def milliseconds(seconds):
    return f"{seconds * 1e3:,.0f}" if seconds > 0.1 else f"{seconds * 1e3:.3g}"


def print_line(cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_table(rows):
    header = [
        "Work",
        "Ours, ms",
        "First call, s",
        "Peak, MB",
        "Peer",
        "Peer, ms",
        "Ratio",
        "First-call ratio",
        "Target",
    ]
    print("|", " | ".join(header), "|\n| --- | ---: | ---: | ---: | --- | ---: | ---: | ---: | ---: |")
    for row in rows:
        for cells in measure(row):
            print_line(cells)
