"""The finished pieces of some jobs, compiled or plain, in a folder."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from lal_jax._core import programs
from lal_jax._core.inputs import AnyArray
from lal_jax._runs.storage._archive import Archive, Place
from lal_jax._runs.storage._digests import digest
from lal_jax._runs.storage._identity import Caveat

_KEPT_BYTES = 1 << 26  # of the files that are read at the start, so that a small folder is read once
_MOST_JOBS_RECOMPUTED = 16  # where the function is known to be the same


class Span(NamedTuple):
    """Items `start` to `stop` - 1 of a job. The items are points or runs."""

    job: int
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


class Piece(NamedTuple):
    """What a span's items gave: a summary of them all, and a row for each. Either may be None."""

    summary: Any
    rows: Any


class Review(NamedTuple):
    """What recomputing some of a job's stored work has shown.

    Attributes:
        agrees: Whether it gave the stored results.
        caveat: What that leaves open, if anything.
        method: How it was checked, for the warning.
        outdated: Spans that must be done again.
    """

    agrees: bool = True
    caveat: Caveat | None = None
    method: str = ""
    outdated: tuple[Span, ...] = ()


class Storable(Protocol):
    """A job's work, as a journal needs it."""

    length: int

    def encode(self, piece: Piece) -> list[np.ndarray]: ...

    def decode(self, arrays: list[np.ndarray], span: Span) -> Piece: ...

    def review(self, spans: list[Span], load: Callable[[Span], Piece], caveat: Caveat | None) -> Review: ...


class Entry(NamedTuple):
    """Where a job's pieces lie: under a number in an archive.

    A folder may hold the points of several of today's jobs under one number. `offset` is then the place of
    this job's first point, and the files hold rows alone, so they can be cut.
    """

    work: Storable
    archive: Archive
    number: int
    caveat: Caveat | None
    offset: int | None = None


class Journal:
    """`finished` has a dict for each job, from the start of each stored piece to its stop."""

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        self.archives = list(dict.fromkeys(entry.archive for entry in entries))
        self.finished: list[dict[int, int]] = [{} for _ in entries]
        self.places: dict[Span, Place] = {}
        self.kept: dict[tuple[Archive, Place], list[np.ndarray]] = {}
        self.room = _KEPT_BYTES
        for archive in self.archives:
            self._scan(archive)
        self.archives[0].agree(digest(self.finished))

    def load(self, span: Span) -> Piece:
        entry = self.entries[span.job]
        place = self.places[span]
        arrays = self.kept.get((entry.archive, place)) or entry.archive.read(place)
        if arrays is None:
            name = entry.archive.name(place)
            raise OSError(f"{name} changed while it was in use. Run again to recompute it.")
        if entry.offset is not None:
            first = entry.offset + span.start - place[1]
            arrays = [array[first : first + span.length] for array in arrays]
        return entry.work.decode(arrays, span)

    def save(self, span: Span, piece: Piece) -> None:
        entry = self.entries[span.job]
        offset = entry.offset or 0
        place = entry.number, offset + span.start, offset + span.stop
        entry.archive.write(place, entry.work.encode(piece))
        self.kept.pop((entry.archive, place), None)
        if not entry.archive.shared:  # other processes may not see the file yet
            self._note(span, place)

    def verify(self) -> None:
        """Recompute what digests cannot vouch for, and refuse unless it agrees. Then claim the folder."""
        skipped = self._jobs_to_skip()
        reviews = [self._review(job) for job in range(len(self.entries)) if job not in skipped]
        reviews += [
            Review(True, self.entries[job].caveat, "recomputing some of its pieces") for job in skipped
        ]
        for review in reviews:
            for span in review.outdated:
                del self.finished[span.job][span.start]
        for review in reviews:
            if review.caveat is not None:
                self.archives[0].warn_of(review.caveat, review.method)
                break
        for archive in self.archives:
            archive.claim()

    def _review(self, job: int) -> Review:
        entry = self.entries[job]
        spans = [Span(job, start, stop) for start, stop in sorted(self.finished[job].items())]
        if not spans:
            return Review()
        review = entry.work.review(spans, self.load, entry.caveat)
        if not review.agrees:
            cause = f". {review.caveat.other_cause or review.caveat.reason}" if review.caveat else ""
            raise entry.archive.refusal(f"the function now gives other results{cause}")
        return review

    def _jobs_to_skip(self) -> set[int]:
        """Each row of dicts may be a job, so recomputing a piece of each would be to recompute all."""
        jobs = [
            job
            for job, entry in enumerate(self.entries)
            if self.finished[job] and entry.caveat and entry.caveat.is_same_function
        ]
        if not jobs:
            return set()
        spread = np.linspace(0, len(jobs) - 1, _MOST_JOBS_RECOMPUTED).round().astype(int)
        return set(jobs) - {jobs[i] for i in spread}

    def _scan(self, archive: Archive) -> None:
        jobs_by_number: dict[int, list[int]] = {}
        for job, entry in enumerate(self.entries):
            if entry.archive is archive:
                jobs_by_number.setdefault(entry.number, []).append(job)

        for place in archive.places():  # in order, so the longest of those with one start comes last
            spans = [self._span_of(job, place) for job in jobs_by_number.get(place[0], [])]
            if any(spans) and self._is_whole(archive, place):
                for span in filter(None, spans):
                    self._note(span, place)

    def _span_of(self, job: int, place: Place) -> Span | None:
        """The job's items that a file gives, if any."""
        entry = self.entries[job]
        _, start, stop = place
        if entry.offset is not None:
            start = max(start - entry.offset, 0)
            stop = min(stop - entry.offset, entry.work.length)
        return Span(job, start, stop) if start < stop <= entry.work.length else None

    def _is_whole(self, archive: Archive, place: Place) -> bool:
        arrays = archive.read(place)
        if arrays is None:
            return False
        self.room -= programs.size_in_bytes(arrays)
        if self.room >= 0:
            self.kept[archive, place] = arrays
        return True

    def _note(self, span: Span, place: Place) -> None:
        self.places[span] = place
        self.finished[span.job][span.start] = span.stop


def are_close(first: AnyArray, second: AnyArray, rtol: float = 1e-3) -> bool:
    """Whether rounding could explain their difference."""
    a = programs.to_host(first).astype(np.complex128)
    b = programs.to_host(second).astype(np.complex128)
    size = np.max(np.abs(b), initial=0, where=np.isfinite(b))
    return a.shape == b.shape and np.allclose(a, b, rtol=rtol, atol=rtol * size / 100, equal_nan=True)
