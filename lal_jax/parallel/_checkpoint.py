"""The finished pieces of some jobs, in an archive."""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from lal_jax._core import numerics, programs
from lal_jax._core.inputs import AnyArray
from lal_jax.parallel import _files
from lal_jax.parallel._archive import Archive
from lal_jax.parallel._identity import digest
from lal_jax.parallel._jobs import Job, Layout, Piece


class Checkpoint:
    """Of one job. `finished` goes from each whole piece's start to its stop."""

    def __init__(self, archive: Archive, number: int, job: Job) -> None:
        self.archive, self.number, self.job = archive, number, job
        self.finished: dict[int, int] = {}

    def save(self, start: int, stop: int, piece: Piece) -> None:
        rows = [programs.to_host(x)[: stop - start] for x in jax.tree.leaves(piece.rows)]
        self.archive.write(
            (self.number, start, stop), [*map(programs.to_host, jax.tree.leaves(piece.summary)), *rows]
        )
        if not self.archive.shared:
            self.finished[start] = stop

    def load(self, start: int, stop: int) -> Piece:
        place = self.number, start, stop
        if (arrays := self.archive.read(place)) is None:
            raise OSError(
                f"{self.archive.name(place)} changed while it was in use. Run again to recompute it."
            )
        kinds, structure = jax.tree.flatten(self._kinds)
        return jax.tree.unflatten(structure, list(map(_files.as_kind, arrays, kinds)))

    @functools.cached_property
    def _kinds(self) -> Piece:
        return jax.eval_shape(lambda: self.job.run(self.job.in_pieces(), 0, 1))

    def check_by_recomputing(self) -> None:
        """Where the function's digest cannot tell, compare what it gives."""
        spans, usual = list(self.finished.items()), self.job.in_pieces()
        for start, stop in spans[:: max(len(spans) - 1, 1)]:
            layout = Layout(usual.mesh, usual.steps * -(-(stop - start) // usual.per_piece), usual.block)
            pair = self.job.run(layout, start, stop).first(stop - start), self.load(start, stop)
            if not all(map(are_close, *map(_numbers, pair))):
                raise self.archive.refusal("the function now gives other results")


def checkpoints_in(archive: Archive, jobs: list[Job]) -> list[Checkpoint]:
    checkpoints = [Checkpoint(archive, *numbered) for numbered in enumerate(jobs)]
    for place in archive.places():  # in order, so the longest of those with one start comes last
        number, start, stop = place
        if number < len(jobs) and start < stop <= jobs[number].length and archive.read(place) is not None:
            checkpoints[number].finished[start] = stop
    archive.agree(digest([checkpoint.finished for checkpoint in checkpoints]))
    if archive.doubt and any(checkpoint.finished for checkpoint in checkpoints):
        for checkpoint in checkpoints:
            checkpoint.check_by_recomputing()
        archive.warn_of_doubt("recomputing its first and last pieces")
    archive.list_points()
    return checkpoints


def are_close(first: AnyArray, second: AnyArray) -> bool:
    a, b = (programs.to_host(x).astype(np.complex128) for x in (first, second))
    size = np.max(np.abs(b), initial=0, where=np.isfinite(b))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-3, atol=1e-5 * size, equal_nan=True)


def _numbers(piece: Piece) -> list[Any]:
    """A compensated sum's two parts depend on rounding, but their total does not."""
    nodes = jax.tree.leaves(piece, is_leaf=lambda node: isinstance(node, numerics.Sum))
    return [node.value + node.lost if isinstance(node, numerics.Sum) else node for node in nodes]
