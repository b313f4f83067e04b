"""A folder of finished pieces, tied to the run that made them. docs/parallel.md describes the format."""

from __future__ import annotations

import functools
import hashlib
import importlib.metadata
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax.parallel import _files
from lal_jax.parallel._jobs import Job, Layout, Piece

FORMAT = 1
_MANIFEST = "lal_jax.json"
_PIECE = re.compile(r"piece-(\d+)-(\d+)-(\d+)\.npz")
_RESULT, _ARRAYS, _TYPES = "the function's result", "the arrays that the function closes over", "their shapes"
_TRACED_LIBRARIES = ("lal_jax", "jax", "flax", "optax")


class Checkpoint:
    def __init__(self, folder: Any, jobs: list[Job], named: dict[str, Any]) -> None:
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

        ours = _manifest(jobs, named)
        self.manifest = self._read_manifest(ours)
        self._check_same(self.manifest["inputs"], ours["inputs"])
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
        self._agree(programs.digest([self.stored, ours]))
        if upgraded and self.manifest["function"] != ours["function"]:
            self._check_by_recomputing(ours["function"])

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

    def _check_by_recomputing(self, function: dict[str, str]) -> None:
        """Other versions of the libraries trace the same function differently, so compare what it gives."""
        stored = self.manifest["function"]
        comparable = [_RESULT, _ARRAYS] if stored[_TYPES] == function[_TYPES] else [_RESULT]
        self._check_same(*({name: digests[name] for name in comparable} for digests in (stored, function)))
        for number, job in enumerate(self.jobs):
            spans = list(self.stored[number].items())
            for start, stop in spans[:: max(len(spans) - 1, 1)]:
                usual = job.in_pieces()
                layout = Layout(job.mesh, usual.steps * -(-(stop - start) // usual.per_piece), usual.block)
                pair = job.run(layout, start, stop).first(stop - start), self.load(number, start, stop)
                if not all(map(_are_close, *map(_numbers, pair))):
                    raise self._refusal(
                        "other versions of the libraries wrote it, and the function now gives other results"
                    )
        inputs.warn(
            f"Other versions of the libraries wrote {self.folder}, so the function could be checked only by "
            "recomputing its first and last pieces, which agreed. If you have edited it, use a new folder."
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


def _manifest(jobs: list[Job], named: dict[str, Any]) -> dict[str, Any]:
    if not all(isinstance(job.function, programs.Traced) for job in jobs):
        raise ValueError(
            "checkpoint= needs a traced function to recognise, so it cannot work under jax.disable_jit."
        )
    results = [jax.tree.leaves_with_path(job.function.program.results) for job in jobs]
    function = {
        "the function": [job.function.program.jaxpr for job in jobs],
        _ARRAYS: [job.function.arrays for job in jobs],
        _TYPES: [list(map(jax.typeof, job.function.arrays)) for job in jobs],
        _RESULT: [[(jax.tree_util.keystr(path), kind) for path, kind in result] for result in results],
    }
    given = {
        name + jax.tree_util.keystr(path): x
        for name, tree in named.items()
        for path, x in jax.tree.leaves_with_path(tree)
    }
    given["jax_threefry_partitionable"] = jax.config.values["jax_threefry_partitionable"]
    return {
        "format": FORMAT,
        "inputs": {name: programs.digest(_plain(x)) for name, x in given.items()},
        "function": {name: programs.digest(x) for name, x in function.items()},
        "versions": {name: _version(name) for name in _TRACED_LIBRARIES},
    }


def _plain(leaf: Any) -> Any:
    if hasattr(leaf, "codes"):  # a static column
        return np.array(list(map(programs.digest, leaf.distinct)), "S")[leaf.codes]
    return leaf


def _version(library: str) -> str:
    return getattr(sys.modules.get(library), "__version__", None) or importlib.metadata.version(library)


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


def _spans_processes(mesh: Any) -> bool:
    return mesh is not None and getattr(mesh, "is_multi_process", mesh.size > jax.local_device_count())


def _are_close(first: Any, second: Any) -> bool:
    a, b = (programs.to_host(x).astype(np.complex128) for x in (first, second))
    size = np.max(np.abs(b), initial=0, where=np.isfinite(b))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-3, atol=1e-5 * size, equal_nan=True)


def _numbers(piece: Piece) -> list[Any]:
    """A compensated sum's two parts depend on rounding, but their total does not."""
    nodes = jax.tree.leaves(piece, is_leaf=lambda node: hasattr(node, "lost"))
    return [node.value + node.lost if hasattr(node, "lost") else node for node in nodes]
