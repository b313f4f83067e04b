"""Private modules that are gone, but that pickles of format 1 name. Later ones hold public paths."""

from __future__ import annotations

import sys
from types import ModuleType

from lal_jax._core import guarantees


class _Identity:
    """Held a bootstrap's statistic, as `value`."""


_GONE: dict[str, list[type]] = {
    "lal_jax._core._functions": [_Identity],
    "lal_jax._core._sample": [guarantees.Curve, guarantees.Selection],
    "lal_jax._core._statistics": [guarantees.Interval],
}


def register() -> None:
    for path, classes in _GONE.items():
        module = sys.modules[path] = ModuleType(path)
        vars(module).update({cls.__name__: cls for cls in classes})
