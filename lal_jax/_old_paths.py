"""Where the classes that released pickles name are now. A stored class that moves needs a row here."""

from __future__ import annotations

import pkgutil
import sys
from types import ModuleType

_MOVED = {
    "_core._functions": {"_Identity": "_old_paths:Fields"},
    "_core._sample": {"Curve": "limits:Curve", "Selection": "limits:Selection"},
    "_core._statistics": {"Interval": "conformal:Interval"},
    "_core.guarantees._picking": {"Standing": "_core.ranks:Priority"},
    "parallel._mixed": {"Gap": "_runs.grids:Gap", "Mixed": "_runs.grids:Mixed"},
    "parallel._static": {"Static": "_runs.grids:Static"},
    "resampling._folds": {"Folds": "resampling:Folds"},
    "resampling._scheme": {"Scheme": "_old_paths:Fields"},
    "scores._summary": {"Average": "scores:Average"},
    "training._history": {
        "History": "training._evaluations:History",
        "Judge": "training._evaluations:Comparator",
    },
}


class Fields:
    """Takes the fields of a class that is gone."""


class _GoneModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        if (path := _MOVED[self.__name__.removeprefix("lal_jax.")].get(name)) is None:
            raise AttributeError(name)
        return pkgutil.resolve_name(f"lal_jax.{path}")


def register() -> None:
    sys.modules.update({f"lal_jax.{path}": _GoneModule(f"lal_jax.{path}") for path in _MOVED})
