"""Run a plan piece by piece: side by side, with a journal, and in less memory if need be."""

from __future__ import annotations

import bisect
import collections
import contextlib
import functools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

from lal_jax._core import programs
from lal_jax._runs.engine._plan import Plan, Prepared
from lal_jax._runs.engine._progress import Progress
from lal_jax._runs.storage import Piece, Span

_JOBS_AHEAD = 32  # whose programs compile while this one runs
_PIECES_AHEAD = 8  # for each that can run at once, so that a slow piece stalls no others

_Scheduled = tuple[Span, Callable[[], Piece]]


def drive(plan: Plan, progress: Progress) -> Generator[tuple[Span, Piece], None, None]:
    """Yield every job's pieces in order. Each is saved when it finishes, which may be long before."""
    with contextlib.closing(_Driver(plan)) as driver:
        for span, piece in driver.pieces():
            progress.advance(span.length)
            yield span, piece


class _Driver:
    def __init__(self, plan: Plan) -> None:
        self.works = [job.work for job in plan.jobs]
        self.journal = plan.journal
        self.reached = [0] * len(self.works)
        self.compiler = ThreadPoolExecutor(programs.core_count())
        self.n_begun = 0
        self.pools: dict[int, ThreadPoolExecutor] = {}  # by their number of threads

    def close(self) -> None:
        self.compiler.shutdown(wait=False, cancel_futures=True)
        self._stop_work()

    def pieces(self) -> Iterator[tuple[Span, Piece]]:
        upcoming = self._schedule()
        waiting: collections.deque[_Scheduled] = collections.deque()
        while self._top_up(waiting, upcoming):
            span, result = waiting.popleft()
            try:
                piece = result()
            except Exception as error:
                self._stop_work()
                if not self.works[span.job].shrink(error):
                    raise
                upcoming = self._schedule()
                waiting.clear()
            else:
                self.reached[span.job] = span.stop
                yield span, piece

    def _top_up(self, waiting: collections.deque[_Scheduled], upcoming: Iterator[_Scheduled]) -> bool:
        """Schedule more pieces, and say whether any are left."""
        while len(waiting) < _PIECES_AHEAD * max(self.pools, default=1):
            if (scheduled := next(upcoming, None)) is None:
                break
            waiting.append(scheduled)
        return bool(waiting)

    def _schedule(self) -> Iterator[_Scheduled]:
        """Work for threads starts as it is yielded. Other work waits until its result is asked for."""
        for job, work in enumerate(self.works):
            stored = self._stored(job)
            ends = [*sorted(stored), work.length]  # a new piece stops where a stored one starts
            prepared = None
            start = self.reached[job]
            while start < work.length:
                if self.journal is not None and start in stored:
                    span = Span(job, start, stored[start])
                    yield span, functools.partial(self.journal.load, span)
                else:
                    prepared = prepared or self._prepare(job)
                    end = ends[bisect.bisect_right(ends, start)]
                    span = Span(job, start, min(start + prepared.piece_length, end))
                    yield span, self._start(prepared, span)
                start = span.stop

    def _stored(self, job: int) -> dict[int, int]:
        return {} if self.journal is None else dict(self.journal.finished[job])

    def _prepare(self, job: int) -> Prepared:
        """The next jobs' programs compile side by side meanwhile."""
        if len(self.works) > 1:
            stop = min(job + _JOBS_AHEAD, len(self.works))
            for later in range(max(job, self.n_begun), stop):
                is_stored = self.works[later].length in self._stored(later).values()
                if not is_stored:
                    self.works[later].begin(self.compiler)
            self.n_begun = max(stop, self.n_begun)
        return self.works[job].prepare()

    def _start(self, prepared: Prepared, span: Span) -> Callable[[], Piece]:
        compute = functools.partial(self._compute, prepared, span)
        is_everything = len(self.works) == 1 and span.length == self.works[0].length
        if prepared.at_once == 1 or is_everything:
            return compute
        if prepared.at_once not in self.pools:
            self.pools[prepared.at_once] = ThreadPoolExecutor(prepared.at_once)
        try:
            return self.pools[prepared.at_once].submit(compute).result
        except RuntimeError:  # no thread can start in an exit handler
            return compute

    def _compute(self, prepared: Prepared, span: Span) -> Piece:
        piece = prepared.compute(span.start, span.stop)
        if self.journal is not None:
            self.journal.save(span, piece)
        return piece

    def _stop_work(self) -> None:
        """Pieces that have begun are finished, and so stored, even after Ctrl-C."""
        for pool in self.pools.values():
            pool.shutdown(wait=False, cancel_futures=True)
        for work in self.works:
            work.cancel()
        while self.pools:
            self.pools.popitem()[1].shutdown()
