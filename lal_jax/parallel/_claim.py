"""What a check is asked to show, and what an interval says of that."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.inputs import AnyArray, ArrayLike


class Claim(NamedTuple):
    """All but the targets, whose shapes are known only once the trial has run."""

    tolerance: AnyArray | None
    significance: AnyArray
    two_sided: bool

    def as_target(self, target: object, shape: tuple[int, ...]) -> AnyArray:
        target = inputs.as_floats(target, "target")
        message = "target must lie in [0, 1]: it is the coverage, 1 - alpha."
        inputs.require(lambda t: (t >= 0) & (t <= 1), message, target)
        if self.tolerance is not None:
            message = "tolerance must lie above 0 and below the target: it is a shortfall, such as 0.01."
            inputs.require(lambda gap, t: (gap > 0) & (gap < t), message, self.tolerance, target)
        if self.two_sided:
            _warn_if_no_coverage_is_too_much(target, self.tolerance)
        inputs.check_broadcasts_to(target, shape, "target")
        return programs.array_module(target).broadcast_to(target.astype(inputs.default_float()), shape)

    def warn_if_alpha_is_the_target(self, target: np.ndarray, coverage: np.ndarray) -> None:
        """A two-sided check needs no warning, as it says "too high"."""
        if not self.two_sided and np.all((target <= 0.25) & (coverage > target + 0.25)):
            inputs.warn(
                f"The coverage is far above a target of only {target.max():.3g}, so this check could hardly "
                "have failed. target is the promised coverage, 1 - alpha."
            )


def as_claim(tolerance: ArrayLike | None, significance: ArrayLike, two_sided: bool) -> Claim:
    level = inputs.as_scalar(ranks.as_alpha(significance, "significance"), "significance")
    if tolerance is not None:
        return Claim(
            inputs.as_scalar(inputs.as_floats(tolerance, "tolerance"), "tolerance"), level, bool(two_sided)
        )
    if two_sided:
        raise TypeError(
            "two_sided=True needs a tolerance, such as 0.01, to know how much coverage is too much."
        )
    return Claim(None, level, False)


def has_upper_side(target: Any, tolerance: Any) -> Any:
    """Whether any coverage is too much. 0.95 + 0.05 may round to just under 1."""
    return target + tolerance < 1 - 1e-6


@inputs.when_concrete
def _warn_if_no_coverage_is_too_much(target: AnyArray, tolerance: Any) -> None:
    if not has_upper_side(np.asarray(target), np.asarray(tolerance)).all():
        inputs.warn(
            f"The target {np.max(target):.4g} and the tolerance add up to 1 or more, so even a method that "
            "always covers passes on both sides. Pass a tolerance below 1 - target."
        )


class Findings(NamedTuple):
    """What has been shown, as booleans."""

    holds: Any
    too_low: Any
    too_high: Any

    @classmethod
    def of_intervals(cls, low: Any, high: Any, target: Any, tolerance: Any, two_sided: bool) -> Findings:
        """Any shortfall breaks the promise. An excess does not, so one within the tolerance holds."""
        too_low = high < target
        is_enough = (low >= target - tolerance) & ~too_low
        may_be_too_much = has_upper_side(target, tolerance) & (high > target + tolerance) & two_sided
        return cls(is_enough & ~may_be_too_much, too_low, (low > target) & may_be_too_much)

    def together(self) -> Findings:
        """For all the cells along the last axis."""
        return Findings(self.holds.all(axis=-1), self.too_low.any(axis=-1), self.too_high.any(axis=-1))

    def words(self) -> np.ndarray:
        found = [np.asarray(flags) for flags in (self.too_low, self.too_high, self.holds)]
        return np.select(found, ["too low", "too high", "holds"], "undecided")
