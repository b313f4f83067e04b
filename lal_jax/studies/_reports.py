"""What a study tells of its runs' failures, warnings and side effects."""

from __future__ import annotations

import collections

from lal_jax._core import inputs
from lal_jax._runs import grids
from lal_jax.studies._quantities import spelt
from lal_jax.studies._tally import Failure, Tally

_WARNINGS_SHOWN = 5


def report_failures(failures: list[Failure], tallies: list[Tally], points: grids.Points, n_runs: int) -> None:
    total = points.length * n_runs
    first = "trial returned no value."
    if failures:
        scenario, run, message = failures[0]
        first = f"The first was run {run} of {points.describe(scenario)}: {message}"
    if not any(moments.count.any() for tally in tallies for moments in tally.moments.values()):
        raise RuntimeError(f"All {total:,} runs failed. {first}")
    if failures:
        n_failed = sum(tally.n_failed for tally in tallies)
        inputs.warn(
            f"{n_failed:,} of {total:,} runs failed, and the means leave them out. See the study's failures, "
            f"and its replay. {first}"
        )


def report_notes(tallies: list[Tally], n_runs: int, *, changed_shared: bool) -> None:
    notes = [tally.notes for tally in tallies]
    if changed_shared or any(own.changed_inputs for own in notes):
        inputs.warn(
            "A run changed `shared`, or data in its point, so what later runs get depends on how they are "
            "divided among workers. Copy what the trial writes into, and draw only from the generator that "
            "it is given."
        )
    if changed := [path for tally in tallies for path, seen in tally.labels.items() if seen.have_changed]:
        inputs.warn(
            f"trial's {spelt(changed[0])} has other labels in other runs, so its entries were matched by "
            "position. If that is meant, return an array. If not, reindex it to all of its labels."
        )
    if not any(own.drew for own in notes):
        inputs.warn(
            "trial ignores its generator, so its runs cannot be replayed, and may be the same ones in every "
            "worker. Draw from it, and pass it on as SciPy's rng= or random_state=."
        )
    if n_warned := sum(own.n_warned for own in notes):
        counts = sum((own.warnings for own in notes), collections.Counter[str]())
        lines = [f"In {count:,}: {text}" for text, count in counts.most_common(_WARNINGS_SHOWN)]
        if len(counts) > _WARNINGS_SHOWN:
            lines.append("There were others too.")
        heading = (
            f"trial gave warnings in {n_warned:,} of {len(tallies) * n_runs:,} runs, which the means include."
        )
        inputs.warn("\n".join([heading, *lines]))
