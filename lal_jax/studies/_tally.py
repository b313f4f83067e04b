"""What the runs of one scenario gave. It is the same however they were divided into pieces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lal_jax._core import programs
from lal_jax._runs.storage import Piece, Span
from lal_jax.studies._labels import Labelling, SeenLabels
from lal_jax.studies._moments import Moments
from lal_jax.studies._plain import Notes
from lal_jax.studies._quantities import Path, check_shapes, method_of

_FAILURES_KEPT = 5
_WARNINGS_KEPT = 20  # texts


class Failure(NamedTuple):
    scenario: int
    run: int
    message: str


class _Run(NamedTuple):
    """What a failure's message is made from, once all of the scenario's quantities are known."""

    error: str | None
    given: set[Path]


class Kept(NamedTuple):
    span: Span
    column: np.ndarray
    labelling: Labelling | None


def check_runs_fit(size: int, n_runs: int) -> None:
    """`size` is the bytes that one run of every scenario gives."""
    programs.check_fits(
        size * n_runs, f"Keeping {n_runs:,} runs of each scenario", "Pass keep=False.", on_host=True
    )


class Tally:
    """A run has failed for a method unless it gave a number for each quantity that any run gave it.

    Attributes:
        moments: Of each quantity, by position.
        by_label: The same for labelled quantities, with their entries sorted by label.
        labels: What their labels have done, which shows at the end which of the two is right.
        kept: Each quantity's columns, if values are kept.
    """

    def __init__(self, scenario: int, *, keep: bool) -> None:
        self.scenario = scenario
        self.keep = keep
        self.moments: dict[Path, Moments] = {}
        self.by_label: dict[Path, Moments] = {}
        self.labels: dict[Path, SeenLabels] = {}
        self.kept: dict[Path, list[Kept]] = {}
        self.n_failed = 0
        self.first_runs: dict[int, _Run] = {}
        self.first_failed: dict[int, _Run] = {}
        self.notes = Notes()

    def add(self, span: Span, piece: Piece) -> None:
        """The pieces must come in order."""
        values = {quantity: column.astype(float) for quantity, column in piece.rows.items()}
        labellings = piece.summary.labels
        self._learn_quantities(values, labellings, span.start)
        is_given = {quantity: _is_given(values.get(quantity), span.length) for quantity in self.moments}

        succeeded: dict[Path, np.ndarray] = {}
        for quantity, flags in is_given.items():
            succeeded[method_of(quantity)] = succeeded.get(method_of(quantity), True) & flags
        for quantity, column in values.items():
            self.moments[quantity].add(column, succeeded[method_of(quantity)])
        for quantity, labelling in labellings.items():
            self._add_by_label(quantity, labelling, values[quantity], succeeded[method_of(quantity)])

        self._add_failures(span, piece.summary.errors, is_given)
        self._add_notes(piece.summary)
        if self.keep:
            for quantity, column in piece.rows.items():
                self.kept.setdefault(quantity, []).append(Kept(span, column, labellings.get(quantity)))

    def failures(self) -> list[Failure]:
        """The first few."""
        return [Failure(self.scenario, run, self._message(own)) for run, own in self.first_failed.items()]

    def _learn_quantities(
        self, values: dict[Path, np.ndarray], labellings: dict[Path, Labelling], n_earlier: int
    ) -> None:
        """All earlier runs lacked a quantity that is new, so they have failed for its method."""
        new = [quantity for quantity in values if quantity not in self.moments]
        for quantity, column in values.items():
            moments = self.moments.setdefault(quantity, Moments(column.shape[1:]))
            check_shapes(quantity, {moments.shape, column.shape[1:]}, has_labels=quantity in labellings)
        if not new:
            return
        methods = {method_of(quantity) for quantity in new}
        for quantity, moments in self.moments.items():
            if method_of(quantity) in methods:
                self.moments[quantity] = Moments(moments.shape)
        for quantity, moments in self.by_label.items():
            if method_of(quantity) in methods:
                self.by_label[quantity] = Moments(moments.shape)
        self.n_failed = n_earlier
        self.first_failed = dict(self.first_runs)

    def _add_by_label(
        self, path: Path, labelling: Labelling, column: np.ndarray, is_used: np.ndarray
    ) -> None:
        for labels in labelling.distinct:
            self.labels.setdefault(path, SeenLabels(labels)).add(labels)
        entries = labelling.sorted_by_label(column)
        self.by_label.setdefault(path, Moments(entries.shape[1:])).add(entries, is_used)

    def _add_failures(self, span: Span, errors: dict[int, str], is_given: dict[Path, np.ndarray]) -> None:
        def described(run: int) -> _Run:
            given = {quantity for quantity, flags in is_given.items() if flags[run - span.start]}
            return _Run(errors.get(run), given)

        has_failed = np.zeros(span.length, bool)
        has_failed[[run - span.start for run in errors]] = True
        for flags in is_given.values():
            has_failed |= ~flags
        failed = span.start + np.flatnonzero(has_failed)

        self.n_failed += len(failed)
        for run in failed[: _FAILURES_KEPT - len(self.first_failed)].tolist():
            self.first_failed[run] = described(run)
        for run in range(span.start, min(span.stop, _FAILURES_KEPT)):
            self.first_runs[run] = described(run)

    def _add_notes(self, notes: Notes) -> None:
        total = self.notes
        total.n_warned += notes.n_warned
        total.drew |= notes.drew
        total.changed_inputs |= notes.changed_inputs
        for text, count in notes.warnings.items():
            if text in total.warnings or len(total.warnings) < _WARNINGS_KEPT:
                total.warnings[text] += count

    def _message(self, run: _Run) -> str:
        if run.error is not None:
            return run.error
        lacking = next(quantity for quantity in self.moments if quantity not in run.given)
        name = ".".join(map(str, lacking)) or "The result"
        return f"{name} is NaN"


def _is_given(column: np.ndarray | None, length: int) -> np.ndarray:
    if column is None:
        return np.zeros(length, bool)
    return ~np.isnan(column).any(axis=tuple(range(1, column.ndim)))
