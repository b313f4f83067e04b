"""A candidate for each point, as far as the checkpoint has it."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._runs import engine, grids, storage
from lal_jax.tuning._batches import Batches, PlainBatches
from lal_jax.tuning._candidate import Candidate, Catch
from lal_jax.tuning._cohort import compiling
from lal_jax.tuning._flat import Model
from lal_jax.tuning._plain import PlainTrainer
from lal_jax.tuning._ranking import Ranking
from lal_jax.tuning._schedule import Schedule
from lal_jax.tuning._sharded import sharding_of
from lal_jax.tuning._snapshots import Snapshots
from lal_jax.tuning._trainer import CompiledTrainer


class Request(NamedTuple):
    user: Model
    points: grids.Points
    schedule: Schedule
    ranking: Ranking
    options: engine.Options
    catch: Catch

    def identity(self, kind: str) -> dict[str, Any]:
        """Without `every` a checkpoint holds losses, so it serves any ranking."""
        *rungs, n_steps = self.schedule.rungs
        named = {"the kind of run": kind, "n_steps": n_steps, "the rungs' steps": np.array(rungs, np.int64)}
        if not self.schedule.keeps_best:
            return named
        return (
            named
            | {"every": self.schedule.every, "patience": self.schedule.patience}
            | self.ranking.settings()
        )

    def snapshots(
        self, sections: list[storage.Opened], candidates: list[Candidate], source: Any
    ) -> Snapshots:
        is_growing = len({section.archive.has_manifest for section in sections}) > 1
        if is_growing and (name := self.ranking.correction.name) != "split":
            inputs.warn(
                f'The grid has gained points. With correction="{name}" the limit holds only if they do not '
                "follow from the losses or the scores seen so far. Otherwise take it on fresh examples."
            )
        return Snapshots(sections, candidates, source, self.schedule, self.ranking)


def plain(
    request: Request, source: PlainBatches, scope: contextlib.ExitStack
) -> tuple[list[Candidate], Snapshots | None]:
    user, points, _, ranking, options, _ = request
    trainer_at = functools.partial(PlainTrainer, user, points, stored=options.store is not None)
    candidates = [Candidate(row, trainer_at(row, ranking.examples)) for row in range(points.length)]
    if options.store is None:
        return candidates, None
    aliases = storage.Aliases(options.store)
    sections = storage.open_plain_search(
        options.store, points, request.identity("plain tune"), user[:3], aliases
    )
    scope.callback(aliases.save)
    return candidates, request.snapshots(sections, candidates, source)


def compiled(request: Request, source: Batches) -> tuple[list[Candidate], Snapshots | None]:
    """Each family compiles once it is traced."""
    user, points, schedule, ranking, options, catch = request
    mesh: Any = engine.choose_mesh(options.mesh, points.arrays)
    if isinstance(mesh, jax.sharding.AbstractMesh):
        mesh = jax.sharding.get_mesh()
    blank, placer = source.blank(), engine.Placer()

    @functools.cache
    def trainer_of(family: grids.Family) -> CompiledTrainer:
        return CompiledTrainer(
            user._replace(batch_at=source.function),
            family,
            mesh,
            blank,
            options.batch_size,
            sharded=sharding_of(user.init, family),
            catches=bool(catch),
        )

    outcomes: dict[grids.Family, CompiledTrainer | Exception] = {}
    state_bytes = 0
    with compiling(blank, catch) as compiler:
        for family, trainer in _traced(
            grids.preferred_families(points, floats_as_arrays=True), trainer_of, catch
        ):
            outcomes[family] = trainer
            if isinstance(trainer, Exception):
                continue
            # A checkpoint is read whole by every process. Otherwise each holds its own share.
            is_shared_out = options.store is None and engine.spans_processes(trainer.home)
            sharers = jax.process_count() if is_shared_out else 1
            state_bytes += len(family.rows) * trainer.state_bytes() * (1 + schedule.keeps_best) // sharers
            what = f"The states of {points.length:,} points"
            programs.check_fits(state_bytes, what, "Search fewer points, or smaller models.", on_host=True)
            ranking.examples.check(trainer.model.losses_fn.program.outputs[0].shape, family.describe())
            _check_block_fits(trainer)
            trainer.place(placer)
            compiler.begin(trainer, starts=options.store is None)
            trainer.check_repeatable()
        trainers = [x for x in outcomes.values() if isinstance(x, CompiledTrainer)]
        _warn_before_training(trainers, ranking)
        candidates = _candidates(outcomes)
        if options.store is None or not trainers:
            return candidates, None

        def traces_of(family: grids.Family) -> list[programs.Traced]:
            return [] if isinstance(outcomes.get(family), Exception) else trainer_of(family).traced_alone()

        in_order = sorted(outcomes, key=lambda family: family.rows[0])
        is_shared = any(engine.spans_processes(trainer.home) for trainer in trainers)
        sections = storage.open_compiled(
            options.store, in_order, request.identity("tune"), traces_of, shared=is_shared
        )
        return candidates, request.snapshots(sections, candidates, source)


def _check_block_fits(trainer: CompiledTrainer) -> None:
    """Other states can wait on the host, but not those that are being trained."""
    size, room = trainer.block_bytes(), programs.device_memory(trainer.on_cpu)
    if size <= room:
        return
    if size // trainer.width > room:
        what, advice = "One point's state", "Let init shard it over more devices, or use a smaller model."
        size //= trainer.width
    else:
        what, advice = f"The states of a block of {trainer.width:,} points", "Pass a smaller batch_size."
    raise ValueError(
        f"{what} would take {size / 1e9:,.1f} GB of a device, which has {room / 1e9:,.1f} GB. {advice}"
    )


def _traced(
    families: list[grids.Family], trainer_of: Callable[[grids.Family], CompiledTrainer], catch: Catch
) -> Iterator[tuple[grids.Family, CompiledTrainer | Exception]]:
    """Each family with its trainer, or with the error that was caught."""
    if not catch:
        yield from _advised(families, trainer_of)
        return
    for family in families:
        try:
            found = list(_advised([family], trainer_of))
        except catch as error:
            if not family.numbers or len(family.rows) == 1:
                yield family, error
                continue
            # Rows that get Python's numbers may not all fail.
            singles = [grids.Family(family.grid, row, family.fixed) for row in family.rows[:, None]]
            yield from _traced(singles, trainer_of, catch)
        else:
            yield from found


def _advised(
    families: list[grids.Family], trainer_of: Callable[[grids.Family], CompiledTrainer]
) -> Iterator[tuple[grids.Family, CompiledTrainer]]:
    try:
        yield from grids.trace_families(families, trainer_of)
    except jax.errors.JAXTypeError as error:
        error.add_note("For functions that JAX cannot trace, pass compiled=False.")
        raise


def _candidates(outcomes: dict[grids.Family, Any]) -> list[Candidate]:
    candidates = []
    for family, outcome in outcomes.items():
        for row in family.rows.tolist():
            candidates.append(Candidate(row, outcome))
            if isinstance(outcome, Exception):
                candidates[-1].fail(outcome)
    return sorted(candidates, key=lambda candidate: candidate.row)


def _warn_before_training(trainers: list[CompiledTrainer], ranking: Ranking) -> None:
    if trainers:
        ranking.warn_if_too_few()
        grids.warn_of_many_programs([trainer.family for trainer in trainers])
        engine.warn_of_idle_axes({trainer.family: trainer.unused() for trainer in trainers})
