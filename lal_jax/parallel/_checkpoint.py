"""A folder of finished pieces, tied to the run that made them."""

from __future__ import annotations

import functools
import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from lal_jax._core import inputs, numerics, programs
from lal_jax._core.inputs import AnyArray
from lal_jax.parallel import _files
from lal_jax.parallel._devices import AnyMesh
from lal_jax.parallel._identity import ARRAYS, FORMAT, FUNCTION, RESULT, TYPES, UNKNOWN, Identity, digest
from lal_jax.parallel._jobs import Job, Layout, Piece

Folder: TypeAlias = str | os.PathLike[str]
_MANIFEST = "lal_jax.json"
_PIECE = re.compile(r"piece-(\d+)-(\d+)-(\d+)\.npz")


class Checkpoint:
    def __init__(self, folder: Folder, jobs: list[Job], identity: Identity) -> None:
        if not isinstance(folder, str | os.PathLike) or "://" in str(folder) or not str(folder):
            raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}.")
        self.folder, self.jobs = Path(folder).expanduser(), jobs
        self.shared = jax.process_count() > 1 and any(_spans_processes(job.mesh) for job in jobs)
        self.stored: list[dict[int, int]] = [{} for _ in jobs]
        self.kinds = functools.cache(self._kinds)
        self._agree("start")  # an earlier call's last piece must be there before anyone looks
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"checkpoint must be a folder, but {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)

        ours = identity.manifest()
        self.manifest = self._read_manifest(ours)
        undigested = identity.named_inputs().keys() - ours["inputs"].keys()
        self._check_same(
            {k: x for k, x in self.manifest["inputs"].items() if k not in undigested}, ours["inputs"]
        )
        upgraded = self.manifest["versions"] != ours["versions"]
        if not upgraded:
            self._check_same(self.manifest["function"], ours["function"])
        for job, start, stop in self._listed():
            if (
                job < len(jobs)
                and start < stop <= jobs[job].length
                and self._read(job, start, stop) is not None
            ):
                self.stored[job][start] = max(stop, self.stored[job].get(start, 0))
        self._agree(digest([self.stored, ours]))
        if ours["function"][FUNCTION] == UNKNOWN:
            self._check_by_recomputing(
                ours["function"], "JAX cannot export a function with a callback or a Ref"
            )
        elif self.manifest["function"] != ours["function"]:
            self._check_by_recomputing(
                ours["function"], "Other versions of the libraries, or other devices, wrote it"
            )

    def finished(self, job: int) -> dict[int, int]:
        """From each whole piece's start to its stop."""
        return dict(self.stored[job])

    def save(self, job: int, start: int, stop: int, piece: Piece) -> None:
        rows = [programs.to_host(x)[: stop - start] for x in jax.tree.leaves(piece.rows)]
        arrays = [*map(programs.to_host, jax.tree.leaves(piece.summary)), *rows]
        if not self.shared or jax.process_index() == 0:
            _files.write(
                self._path(job, start, stop), _files.pack(_label(self.manifest, job, start, stop), arrays)
            )
        if not self.shared:
            self.stored[job][start] = stop

    def load(self, job: int, start: int, stop: int) -> Piece:
        if (arrays := self._read(job, start, stop)) is None:
            raise OSError(
                f"{self._path(job, start, stop)} changed while it was in use. Run again to recompute it."
            )
        kinds, structure = jax.tree.flatten(self.kinds(job))
        return jax.tree.unflatten(structure, list(map(_files.as_kind, arrays, kinds)))

    def _kinds(self, number: int) -> Piece:
        job = self.jobs[number]
        return jax.eval_shape(lambda: job.run(job.in_pieces(), 0, 1))

    def _path(self, job: int, start: int, stop: int) -> Path:
        return self.folder / f"piece-{job}-{start}-{stop}.npz"

    def _listed(self) -> list[tuple[int, int, int]]:
        matches = (_PIECE.fullmatch(path.name) for path in self.folder.iterdir())
        return sorted((int(m[1]), int(m[2]), int(m[3])) for m in matches if m)

    def _read(self, job: int, start: int, stop: int) -> list[np.ndarray] | None:
        found = _files.unpack(self._path(job, start, stop))
        return found[1] if found and found[0] == _label(self.manifest, job, start, stop) else None

    def _read_manifest(self, ours: dict[str, Any]) -> dict[str, Any]:
        path = self.folder / _MANIFEST
        if (found := _parsed(path)) is None:  # the pieces' labels can still tell whether they are this run's
            labels = {
                where: piece[0] for where in self._listed() if (piece := _files.unpack(self._path(*where)))
            }
            if any(label != _label(ours, *where) for where, label in labels.items()) or (
                not labels and path.exists() and _parsed(path) is None
            ):
                raise self._refusal(
                    f"its {_MANIFEST} is missing or damaged, and it holds no pieces of this run alone"
                )
            _files.write(path, json.dumps(ours, indent=1).encode(), replace=bool(labels))
            found = _parsed(path) or ours
        if found["format"] != FORMAT:
            raise self._refusal(
                f"it has format {found['format']}, and this version of lal_jax reads {FORMAT}"
            )
        return found

    def _check_same(self, theirs: dict[str, str], ours: dict[str, str]) -> None:
        if differing := [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]:
            raise self._refusal(f"it was written by a run that differs in {', '.join(differing[:8])}")

    def _check_by_recomputing(self, function: dict[str, str], reason: str) -> None:
        """Where the function's digest cannot tell, compare what it gives."""
        stored = self.manifest["function"]
        comparable = [RESULT, ARRAYS] if stored[TYPES] == function[TYPES] else [RESULT]
        self._check_same(*({name: digests[name] for name in comparable} for digests in (stored, function)))
        for number, job in enumerate(self.jobs):
            spans = list(self.stored[number].items())
            for start, stop in spans[:: max(len(spans) - 1, 1)]:
                usual = job.in_pieces()
                layout = Layout(job.mesh, usual.steps * -(-(stop - start) // usual.per_piece), usual.block)
                pair = job.run(layout, start, stop).first(stop - start), self.load(number, start, stop)
                if not all(map(_are_close, *map(_numbers, pair))):
                    raise self._refusal("the function now gives other results")
        if any(self.stored):
            inputs.warn(
                f"The checkpoint in {self.folder} was checked only by recomputing its first and last pieces, "
                f"which agreed. {reason}. If you have edited the function, use a new folder."
            )

    def _agree(self, view: str) -> None:
        """Processes that went different ways would wait for each other for ever."""
        if self.shared:
            from jax.experimental import multihost_utils

            views = multihost_utils.process_allgather(np.frombuffer(view.encode(), np.uint8))
            if (views != views[0]).any():
                raise self._refusal("the processes see different pieces in it, or run different work")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self.folder} cannot be used: {reason}. It is left as it is; use another "
            f"folder."
        )


def _parsed(path: Path) -> dict[str, Any] | None:
    try:
        found = json.loads(path.read_bytes())
        whole = found["format"] != FORMAT or all(
            isinstance(found[part], dict) for part in ("inputs", "function", "versions")
        )
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    return found if whole else None


def _label(manifest: dict[str, Any], *where: int) -> str:
    return hashlib.sha256(json.dumps([manifest, where], sort_keys=True).encode()).hexdigest()


def _spans_processes(mesh: AnyMesh) -> bool:
    return mesh is not None and getattr(mesh, "is_multi_process", mesh.size > jax.local_device_count())


def _are_close(first: AnyArray, second: AnyArray) -> bool:
    a, b = (programs.to_host(x).astype(np.complex128) for x in (first, second))
    size = np.max(np.abs(b), initial=0, where=np.isfinite(b))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-3, atol=1e-5 * size, equal_nan=True)


def _numbers(piece: Piece) -> list[Any]:
    """A compensated sum's two parts depend on rounding, but their total does not."""
    nodes = jax.tree.leaves(piece, is_leaf=lambda node: isinstance(node, numerics.Sum))
    return [node.value + node.lost if isinstance(node, numerics.Sum) else node for node in nodes]
