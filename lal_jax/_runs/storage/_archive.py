"""Files of arrays in a folder, tied by a manifest to the run that made them."""

from __future__ import annotations

import contextlib
import hashlib
import json
import re

import jax
import numpy as np

from lal_jax._core import inputs
from lal_jax._runs.storage import _files
from lal_jax._runs.storage._digests import digest
from lal_jax._runs.storage._identity import FORMAT, MANIFEST, Caveat, Identity, Manifest, parsed
from lal_jax._runs.storage._stores import Store

Place = tuple[int, ...]  # the three numbers in a file's name


class Archive:
    """Opening it refuses another run's folder, and writes nothing. Its files' names begin with `prefix`.

    Attributes:
        shared: Whether several processes use it together. The first then does the writing.
        caveat: Why digests cannot show that the function is the same, if they cannot.
    """

    def __init__(self, store: Store, identity: Identity, *, prefix: str = "", shared: bool = False) -> None:
        self.store = store
        self.identity = identity
        self.prefix = prefix
        self.shared = shared
        self.agree("start")  # an earlier call's last piece must be there before anyone looks
        self.ours = identity.manifest()

        content = store.read(prefix + MANIFEST)
        found = parsed(content)
        self.has_manifest = found is not None
        self.is_damaged = found is None and content is not None
        if found is None:
            self._check_pieces_are_ours(content)
        self._adopt(found or self.ours)
        self.agree(digest(self.ours))

    def claim(self) -> None:
        """Write the manifest, once nothing can refuse the run any more."""
        name = self.prefix + MANIFEST
        if not self.has_manifest:
            self.store.write(name, _as_json(self.ours), replace=self.is_damaged)
            self._adopt(parsed(self.store.read(name)) or self.ours)  # another run may have come first
        elif "points" in self.ours and "points" not in self.manifest:
            # Release 0.2 listed none. Labels leave them out, so they can be added.
            listed = self.manifest | {"points": self.ours["points"]}
            with contextlib.suppress(OSError):  # a finished folder may be read-only
                self.store.write(name, _as_json(listed))

    def places(self) -> list[Place]:
        pattern = re.compile(re.escape(self.prefix) + r"piece-(\d+)-(\d+)-(\d+)\.npz")
        matches = filter(None, map(pattern.fullmatch, self.store.names()))
        return sorted(tuple(map(int, match.groups())) for match in matches)

    def read(self, place: Place) -> list[np.ndarray] | None:
        """None if the file is missing, torn, or another run's."""
        found = _files.unpack(self.store.read(self.name(place)))
        if found is None:
            return None
        label, arrays = found
        return arrays if label == _label(self.manifest, place) else None

    def write(self, place: Place, arrays: list[np.ndarray]) -> None:
        if self._is_writer():
            content = _files.pack(_label(self.manifest, place), arrays)
            self.store.write(self.name(place), content)

    def remove(self, place: Place) -> None:
        if self._is_writer():
            self.store.remove(self.name(place))

    def name(self, place: Place) -> str:
        return f"{self.prefix}piece-{'-'.join(map(str, place))}.npz"

    def agree(self, view: str) -> None:
        """Refuse unless all processes have this view. Otherwise they would wait for each other for ever."""
        if not self.shared:
            return
        from jax.experimental import multihost_utils

        views = multihost_utils.process_allgather(np.frombuffer(view.encode(), np.uint8))
        if (views != views[0]).any():
            raise self.refusal("the processes see different pieces in it, or run different work")

    def warn_of(self, caveat: Caveat, checked: str) -> None:
        inputs.warn(
            f"The checkpoint in {self.store.folder} was checked only by {checked}, which agreed. "
            f"{caveat.reason}. If its results may have changed, use a new folder."
        )

    def refusal(self, reason: str) -> ValueError:
        return self.store.refusal(reason)

    def _is_writer(self) -> bool:
        return not self.shared or jax.process_index() == 0

    def _adopt(self, manifest: Manifest) -> None:
        if manifest["format"] != FORMAT:
            found = manifest["format"]
            raise self.refusal(f"it has format {found}, and this version of lal_jax reads {FORMAT}")
        if differing := self.identity.differences(manifest, self.ours):
            raise self.refusal(self.identity.refusal_reason(differing))
        self.manifest = manifest
        self.caveat = self.identity.caveat(manifest, self.ours)

    def _check_pieces_are_ours(self, damaged: bytes | None) -> None:
        """Without a manifest, the pieces' labels can still tell."""
        are_ours = []
        for place in self.places():
            if found := _files.unpack(self.store.read(self.name(place))):
                are_ours.append(found[0] == _label(self.ours, place))
        was_cut_short = _as_json(self.ours).startswith(damaged or b"")
        if not all(are_ours) or not (are_ours or was_cut_short):
            name = self.prefix + MANIFEST
            raise self.refusal(f"its {name} is missing or damaged, and it holds no pieces of this run alone")


def _as_json(manifest: Manifest) -> bytes:
    return json.dumps(manifest, indent=1).encode()


def _label(manifest: Manifest, place: Place) -> str:
    labelled = {name: entry for name, entry in manifest.items() if name != "points"}
    text = json.dumps([labelled, place], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
