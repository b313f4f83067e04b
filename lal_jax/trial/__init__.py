"""A two-stage prospective trial for any regression metric (Drysdale, 2020). Its guarantee is approximate."""

from lal_jax.trial._design import critical_value, outcomes, power, required_k, sample_size
from lal_jax.trial._distribution import cdf, pdf, quantile
from lal_jax.trial._evaluation import evaluate
from lal_jax.trial._plan import plan
from lal_jax.trial._protocol import Plan, Result

__all__ = [
    "Plan",
    "Result",
    "cdf",
    "critical_value",
    "evaluate",
    "outcomes",
    "pdf",
    "plan",
    "power",
    "quantile",
    "required_k",
    "sample_size",
]
