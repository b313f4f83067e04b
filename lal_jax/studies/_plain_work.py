"""A plain trial's runs as work for the engine."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Generator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from lal_jax._core import programs
from lal_jax._runs import engine, grids, storage
from lal_jax._runs.storage import Piece, Span
from lal_jax.studies import _plain_files
from lal_jax.studies._plain import RunTooLargeError, Trial
from lal_jax.studies._review import review
from lal_jax.studies._tally import check_runs_fit
from lal_jax.studies._warning_log import Filters
from lal_jax.studies._workers import Workers

_PIECES = 256  # of a study, which is enough for many workers
_FEWEST_PIECES = 16  # of a scenario
_PIECE_BYTES = 1 << 26


class PlainStudy:
    """What the scenarios of a plain study share."""

    def __init__(
        self,
        function: Callable[..., object],
        points: grids.Points,
        shared: tuple[Any, ...],
        options: engine.Options,
        executor: Executor | None,
        *,
        words: list[int],
        n_runs: int,
        keep: bool,
    ) -> None:
        self.points = points
        self.options = options
        self.n_runs = n_runs
        self.keep = keep
        self.workers = Workers(executor)
        # A change to the caller's own objects still shows at the end, unless a later call reads the pieces.
        watches_shared = bool(shared) and (options.store is not None or not self.workers.use_our_objects())
        self.trial = Trial(function, shared, words, Filters.current(), watches_shared)
        self.piece_length = options.batch_size or _piece_length(n_runs, points.length)

    def pieces(self, bar: engine.Progress) -> Generator[tuple[int, Span, Piece], None, None]:
        """Each scenario's, in order, with its row."""
        with contextlib.ExitStack() as scope:
            plan = self._plan(scope)
            for span, piece in scope.enter_context(contextlib.closing(engine.drive(plan, bar))):
                if self.keep and span.start == 0:  # stored pieces have not been through `make_room`
                    run_bytes = programs.size_in_bytes(list(piece.rows.values())) // span.length
                    check_runs_fit(run_bytes * self.points.length, self.n_runs)
                yield int(plan.jobs[span.job].rows[0]), span, piece

    def _plan(self, scope: contextlib.ExitStack) -> engine.Plan:
        store = self.options.store
        if store is None:
            return engine.Plan([self._job(row, "") for row in range(self.points.length)])

        aliases = storage.Aliases(store)
        trial = self.trial
        common_code = aliases.known_as(lambda: storage.code_digest((trial.function, trial.shared)))
        jobs, entries = [], []
        for section in storage.open_plain(store, self.points, trial.words, trial.shared, aliases):
            for number, row in enumerate(section.rows.tolist()):
                own_code = aliases.known_as(functools.partial(storage.code_digest, self.points.typed(row)))
                jobs.append(self._job(row, common_code + own_code))
                entries.append(storage.Entry(jobs[-1].work, section.archive, number, None))
        plan = engine.plan_of(jobs, entries)
        scope.callback(aliases.save)
        return plan

    def _job(self, row: int, code: str) -> engine.Job:
        return engine.Job(np.array([row]), _Scenario(self, row, code))

    def most_bytes(self, length: int) -> float:
        """The most that a run may give, in a piece of this length, before `make_room` must be asked."""
        most = math.inf
        if self.keep:
            most = programs.device_memory(on_cpu=True) / (self.n_runs * self.points.length)
        if self.options.batch_size is None and length > 1:
            most = min(most, _PIECE_BYTES / length)
        return most

    def make_room(self, run_bytes: int) -> None:
        """For runs of this size: refuse to keep too many, and shorten the pieces."""
        if self.keep:
            check_runs_fit(run_bytes * self.points.length, self.n_runs)
        self.piece_length = max(min(self.piece_length, _PIECE_BYTES // run_bytes), 1)


def _piece_length(n_runs: int, n_scenarios: int) -> int:
    """Enough pieces for many workers, but long enough that their cost is the trial's."""
    pieces = max(_PIECES // n_scenarios, _FEWEST_PIECES)
    return max(math.ceil(n_runs / pieces), math.isqrt(n_runs))


class _Scenario:
    """One scenario's runs. `code` is the digest of the trial and all that it reads."""

    def __init__(self, study: PlainStudy, row: int, code: str) -> None:
        self.study = study
        self.row = row
        self.code = code
        self.length = study.n_runs
        self.point = study.points.typed(row)
        self.perform = functools.partial(study.workers.perform, study.trial, self.point)
        self.run_again = functools.cache(lambda run: self.perform([run]))

    def begin(self, compiler: Executor) -> None:
        """There is nothing to compile."""

    def prepare(self) -> engine.Prepared:
        def compute(start: int, stop: int) -> Piece:
            return self.perform(range(start, stop), self.study.most_bytes(stop - start))

        return engine.Prepared(compute, self.study.piece_length, self.study.workers.at_once)

    def cancel(self) -> None:
        self.study.workers.cancel()

    def shrink(self, error: Exception) -> bool:
        if not isinstance(error, RunTooLargeError):
            return False
        try:
            self.study.make_room(*error.args)
        except ValueError as refusal:
            raise refusal from None
        self.study.workers.resume()
        return True

    def encode(self, piece: Piece) -> list[np.ndarray]:
        return _plain_files.encode(piece, self.code)

    def decode(self, arrays: list[np.ndarray], span: Span) -> Piece:
        return _plain_files.decode(arrays, span.start, self.run_again)

    def review(
        self, spans: list[Span], load: Callable[[Span], Piece], caveat: storage.Caveat | None
    ) -> storage.Review:
        study = self.study
        return review(spans, load, self.perform, self.code, study.points.length, study.workers.at_once)
