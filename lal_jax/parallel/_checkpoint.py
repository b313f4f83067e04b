"""A folder of finished pieces, tied to the run that made them."""

from __future__ import annotations

import functools
import hashlib
import json
import re
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs, numerics, programs
from lal_jax._core.inputs import AnyArray
from lal_jax.parallel import _files
from lal_jax.parallel._devices import AnyMesh
from lal_jax.parallel._identity import ARRAYS, FORMAT, FUNCTION, RESULT, TYPES, UNKNOWN, Identity, digest
from lal_jax.parallel._jobs import Job, Layout, Piece
from lal_jax.parallel._stores import Folder, open_store

_MANIFEST = "lal_jax.json"
_PIECE = re.compile(r"piece-(\d+)-(\d+)-(\d+)\.npz")


class Checkpoint:
    def __init__(self, folder: Folder, jobs: list[Job], identity: Identity) -> None:
        self.store, self.jobs = open_store(folder), jobs
        self.shared = jax.process_count() > 1 and any(_spans_processes(job.mesh) for job in jobs)
        self.stored: list[dict[int, int]] = [{} for _ in jobs]
        self.kinds = functools.cache(self._kinds)
        self._agree("start")  # an earlier call's last piece must be there before anyone looks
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
        if ours["function"][FUNCTION].startswith(UNKNOWN):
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
            self._write(_name(job, start, stop), _files.pack(_label(self.manifest, job, start, stop), arrays))
        if not self.shared:
            self.stored[job][start] = stop

    def load(self, job: int, start: int, stop: int) -> Piece:
        if (arrays := self._read(job, start, stop)) is None:
            raise OSError(
                f"{_name(job, start, stop)} changed while it was in use. Run again to recompute it."
            )
        kinds, structure = jax.tree.flatten(self.kinds(job))
        return jax.tree.unflatten(structure, list(map(_files.as_kind, arrays, kinds)))

    def _kinds(self, number: int) -> Piece:
        job = self.jobs[number]
        return jax.eval_shape(lambda: job.run(job.in_pieces(), 0, 1))

    def _write(self, name: str, content: bytes, *, replace: bool = True) -> None:
        try:
            self.store.write(name, content, replace=replace)
        except OSError as error:
            message = (
                f"The checkpoint could not be written ({error.strerror or error}). The finished work in it "
                "is whole: make room or mend that, and run again"
            )
            raise OSError(error.errno, message, str(self.store.folder)) from error

    def _listed(self) -> list[tuple[int, int, int]]:
        matches = map(_PIECE.fullmatch, self.store.names())
        return sorted((int(m[1]), int(m[2]), int(m[3])) for m in matches if m)

    def _unpack(self, *where: int) -> tuple[str, list[np.ndarray]] | None:
        return _files.unpack(self.store.read(_name(*where)))

    def _read(self, job: int, start: int, stop: int) -> list[np.ndarray] | None:
        found = self._unpack(job, start, stop)
        return found[1] if found and found[0] == _label(self.manifest, job, start, stop) else None

    def _read_manifest(self, ours: dict[str, Any]) -> dict[str, Any]:
        content, own = self.store.read(_MANIFEST), json.dumps(ours, indent=1).encode()
        if (
            found := _parsed(content)
        ) is None:  # the pieces' labels can still tell whether they are this run's
            labels = {where: piece[0] for where in self._listed() if (piece := self._unpack(*where))}
            is_foreign = not labels and not own.startswith(content or b"")
            if is_foreign or any(label != _label(ours, *where) for where, label in labels.items()):
                raise self._refusal(
                    f"its {_MANIFEST} is missing or damaged, and it holds no pieces of this run alone"
                )
            self._write(_MANIFEST, own, replace=content is not None)
            found = _parsed(self.store.read(_MANIFEST)) or ours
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
                f"The checkpoint in {self.store.folder} was checked only by recomputing its first and last "
                f"pieces, which agreed. {reason}. If you have edited the function, use a new folder."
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
            f"The checkpoint in {self.store.folder} cannot be used: {reason}. It is left as it is; "
            "use another folder."
        )


def _name(job: int, start: int, stop: int) -> str:
    return f"piece-{job}-{start}-{stop}.npz"


def _parsed(content: bytes | None) -> dict[str, Any] | None:
    try:
        found = json.loads(content or b"")
        whole = found["format"] != FORMAT or all(
            isinstance(found[part], dict) for part in ("inputs", "function", "versions")
        )
    except (ValueError, KeyError, TypeError):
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
