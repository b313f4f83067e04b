"""Whether a plain trial still gives the runs that a folder holds for a scenario."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lal_jax._runs import storage
from lal_jax._runs.storage import Piece, Span
from lal_jax.studies._labels import Labels, SeenLabels
from lal_jax.studies._plain import Notes
from lal_jax.studies._quantities import Path

_RUNS = 400  # of a study, which finds an edit that shows in one run of fifty all but 3 times in 10,000
_FEWEST_RUNS = 32  # of a scenario
_FAILURES = 8  # of a scenario, that are tried again
_GROUPS = 16  # in which the runs are done, so that a difference shows early
_METHOD = "recomputing each scenario in part"
_OTHER_CODE = storage.Caveat("The trial's code, or something that it reads, has changed")
_UNKNOWN_CODE = storage.Caveat("Release 0.3 wrote it, and did not note the trial's code")
_SAME_CODE = storage.Caveat(
    "Its code seems the same, so it reads something that has changed, such as a file or the clock"
)
_LOST_LABELS = storage.Caveat("Release 0.3 stored values by position, but their labels change places")

Perform = Callable[[Sequence[int]], Piece]


class _Run(NamedTuple):
    """One run of a piece."""

    number: int
    piece: Piece
    place: int

    def error(self) -> str | None:
        return self.piece.summary.errors.get(self.number)

    def values(self) -> dict[Path, np.ndarray]:
        values = {path: column[self.place].astype(float) for path, column in self.piece.rows.items()}
        return {path: value for path, value in values.items() if not np.isnan(value).all()}

    def labels(self) -> dict[Path, Labels]:
        labels = {path: own.of_run(self.place) for path, own in self.piece.summary.labels.items()}
        return {path: own for path, own in labels.items() if own is not None}


def review(
    spans: list[Span],
    load: Callable[[Span], Piece],
    perform: Perform,
    code: str,
    n_scenarios: int,
    at_once: int,
) -> storage.Review:
    """Recompute a sample of the runs that other code gave, the first and last, and some that raised."""
    notes: dict[Span, Notes] = {span: load(span).summary for span in spans}
    of_other_code = [span for span in spans if notes[span].code != code]
    with_errors = [span for span in spans if notes[span].errors]
    sample = _sample(of_other_code, max(math.ceil(_RUNS / n_scenarios), _FEWEST_RUNS))
    failed = [min(notes[span].errors) for span in with_errors[:_FAILURES]]
    is_repeatable = all(own.drew and not own.changed_inputs for own in notes.values())
    ends = [spans[0].start, spans[-1].stop - 1] if is_repeatable else []
    runs = sorted({*sample, *failed, *ends})

    have_errors_changed = False
    seen: dict[Path, SeenLabels] = {}
    with contextlib.closing(_recomputed(runs, perform, at_once)) as recomputed:
        for old, new in zip(_stored(runs, spans, load), recomputed, strict=True):
            caveat = _caveat_of(old.piece.summary, code)
            if old.error() is not None:
                is_other_error = caveat is _OTHER_CODE and new.error() != old.error()
                have_errors_changed |= new.error() is None or is_other_error
            elif not _agree(old, new, is_edited=caveat is _OTHER_CODE):
                return storage.Review(agrees=False, caveat=caveat)
            elif caveat is _UNKNOWN_CODE:
                for path, labels in new.labels().items():
                    seen.setdefault(path, SeenLabels(labels)).add(labels)
    if any(own.have_moved and not own.have_changed for own in seen.values()):
        return storage.Review(agrees=False, caveat=_LOST_LABELS)

    outdated = set(with_errors) if have_errors_changed else set()
    if len(sample) < sum(span.length for span in of_other_code):
        return storage.Review(True, _caveat_of(notes[of_other_code[0]], code), _METHOD, tuple(outdated))
    # So few runs are soon done again. They then have the new code's digest, and its warnings.
    outdated |= {span for span in of_other_code if notes[span].code is not None}
    return storage.Review(outdated=tuple(outdated))


def _caveat_of(notes: Notes, code: str) -> storage.Caveat:
    if notes.code is None:
        return _UNKNOWN_CODE
    return _SAME_CODE if notes.code == code else _OTHER_CODE


def _sample(spans: list[Span], size: int) -> list[int]:
    """Other runs for each scenario, since the runs of one number draw alike."""
    lengths = np.array([span.length for span in spans], int)
    total = int(lengths.sum())
    if not total:
        return []
    places = np.random.default_rng(spans[0].job).choice(total, min(size, total), replace=False)
    ends = lengths.cumsum()
    owners = np.searchsorted(ends, places, side="right")
    stops = np.array([span.stop for span in spans])
    return np.unique(stops[owners] - (ends[owners] - places)).tolist()


def _stored(runs: list[int], spans: list[Span], load: Callable[[Span], Piece]) -> Iterator[_Run]:
    loaded = None
    for run in runs:
        if loaded is None or run >= loaded[0].stop:
            span = next(span for span in spans if span.start <= run < span.stop)
            loaded = span, load(span)
        span, piece = loaded
        yield _Run(run, piece, run - span.start)


def _recomputed(runs: list[int], perform: Perform, at_once: int) -> Generator[_Run, None, None]:
    groups = [group.tolist() for group in np.array_split(runs, max(at_once, _GROUPS)) if len(group)]
    with ThreadPoolExecutor(at_once) as threads:
        pieces = map(perform, groups) if at_once == 1 else threads.map(perform, groups)
        for group, piece in zip(groups, pieces, strict=True):
            for place, run in enumerate(group):
                yield _Run(run, piece, place)


def _agree(old: _Run, new: _Run, *, is_edited: bool) -> bool:
    """Unless the code is known to have changed, there is room for another machine's rounding."""
    stored, found = old.values(), new.values()
    if new.error() is not None or stored.keys() != found.keys():
        return False
    if not is_edited:
        return all(storage.are_close(found[path], stored[path]) for path in stored)
    if old.labels() != new.labels():
        return False
    return all(_is_within_rounding(found[path], stored[path], old.piece.rows[path]) for path in stored)


def _is_within_rounding(found: np.ndarray, stored: np.ndarray, column: np.ndarray) -> bool:
    """Beside the column's spread, so that a large offset hides no edit."""
    finite = column[np.isfinite(column)].astype(float)
    spread = float(np.ptp(finite)) if finite.size else 0.0
    is_float = jnp.issubdtype(column.dtype, jnp.floating)
    last_digits = 4 * float(jnp.finfo(column.dtype).eps) if is_float else 0.0
    if found.shape != stored.shape:
        return False
    return np.allclose(found, stored, rtol=last_digits, atol=1e-6 * spread, equal_nan=True)
