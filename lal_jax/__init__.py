"""How bad can a model's next losses be? Limits with finite-sample guarantees, in JAX."""

import importlib
from typing import TYPE_CHECKING

from lal_jax import _old_paths
from lal_jax._core.inputs import UsageWarning
from lal_jax._core.programs import pure_xla
from lal_jax.limits import (
    Band,
    Curve,
    LossBuffer,
    NamedSelection,
    Selection,
    band,
    cluster_limit,
    curve,
    cvar_limit,
    exceedance,
    limit,
    lower_limit,
    mean_limit,
    min_calibration_size,
    miscoverage,
    rank,
    select,
    two_sided_limits,
    weighted_limit,
)
from lal_jax.parallel import (
    CoverageCheck,
    Estimate,
    Static,
    check_coverage,
    grid,
    group,
    join,
    monte_carlo,
    random_grid,
    static,
    sweep,
    table,
)
from lal_jax.studies import Study, performance, study
from lal_jax.tuning import Search, tune

if TYPE_CHECKING:
    from lal_jax import conformal as conformal
    from lal_jax import density as density
    from lal_jax import least_squares as least_squares
    from lal_jax import online as online
    from lal_jax import plot as plot
    from lal_jax import resampling as resampling
    from lal_jax import risk as risk
    from lal_jax import scores as scores
    from lal_jax import training as training
    from lal_jax import trial as trial
    from lal_jax.training import watch

__version__ = "0.4.0"
__all__ = [
    "Band",
    "CoverageCheck",
    "Curve",
    "Estimate",
    "LossBuffer",
    "NamedSelection",
    "Search",
    "Selection",
    "Static",
    "Study",
    "UsageWarning",
    "band",
    "check_coverage",
    "cluster_limit",
    "curve",
    "cvar_limit",
    "exceedance",
    "grid",
    "group",
    "join",
    "limit",
    "lower_limit",
    "mean_limit",
    "min_calibration_size",
    "miscoverage",
    "monte_carlo",
    "performance",
    "pure_xla",
    "random_grid",
    "rank",
    "select",
    "static",
    "study",
    "sweep",
    "table",
    "tune",
    "two_sided_limits",
    "watch",
    "weighted_limit",
]

# These and `watch` load on first use, which keeps flax, optax and matplotlib out of `import lal_jax`.
_SUBPACKAGES = (
    "conformal",
    "density",
    "least_squares",
    "online",
    "plot",
    "resampling",
    "risk",
    "scores",
    "training",
    "trial",
)

_old_paths.register()


def __getattr__(name: str) -> object:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name == "watch":
        return importlib.import_module(f"{__name__}.training").watch
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
