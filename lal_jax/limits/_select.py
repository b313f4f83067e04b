"""Pick a candidate, and keep the guarantee of its limit."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import bounds, inputs, programs, ranks, results
from lal_jax._core.inputs import AnyArray, ArrayLike, Key, LabelsLike
from lal_jax._core.ranks import Sample, Selection


@results.pytree
class NamedSelection:
    """A pick among named candidates. It unpacks as `index, limit, limits`.

    Attributes:
        index: The pick's place in `names`.
        limit: Its limit, which allows for the picking.
        limits: A dict of every candidate's limit.
        names: The candidates' names.
    """

    index: jax.Array
    limit: jax.Array
    limits: dict[Any, jax.Array]
    names: tuple[Hashable, ...] = results.static_field()

    @property
    def name(self) -> Any:
        """The pick's name, or nested lists of them for several levels. It cannot be read under `jit`."""
        return jax.tree.map(self.names.__getitem__, np.asarray(self.index).tolist())

    def _shown(self) -> dict[str, Any]:
        name = self.name if results.is_readable(self.index) and self.index.dtype.kind == "i" else None
        return {"name": name, "index": self.index, "limit": self.limit, "limits": self.limits}

    def __iter__(self) -> Iterator[Any]:
        return iter((self.index, self.limit, self.limits))


@inputs.reads_in_place
@programs.keeps_sharding(reduces=True)
def select(
    losses: ArrayLike | Mapping[Any, ArrayLike],
    alpha: ArrayLike,
    *,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    where: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    correction: ranks.CorrectionName = "bonferroni",
    key: Key | None = None,
    clusters: LabelsLike | None = None,
    max_size: ArrayLike | None = None,
    by: ranks.RuleName | ArrayLike | Mapping[Any, ArrayLike] = "limit",
    groups: LabelsLike | None = None,
    n_groups: int | None = None,
) -> Any:
    """Pick the best candidate, and give a limit whose guarantee survives the picking.

    The best of many candidates was probably lucky, so its plain limit would be too low. No candidate may have
    learnt from these examples. One whose losses hold NaN, such as a diverged model, shows as NaN and is never
    picked. With "split" only the half that picks can rule it out: a NaN in the other counts as infinite. A
    tie goes to the least mean loss. If no limit is finite, a warning says so.

    With $p$ the pick among H, and `limit` $Q_h(alpha)$ for candidate h, "bonferroni" gives $Q_p(alpha / H)$.

    Args:
        losses: `(candidates, n)`, or a dict from each name to its `(n,)`, with any n. With several leading
            axes, `index` counts over them all, flattened.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.
        where: Marks the examples to use.
        correction: How to allow for the pick among H. "bonferroni" puts each limit at alpha / H, so all hold
            together, but it needs many losses. "tail_mean" needs iid losses, and far fewer; its limits hold
            for any one pick. "split" picks on a random half, and takes the plain limit on the rest.
        key: Draws the halves, for "split".
        clusters: As in `cluster_limit`. It needs "bonferroni", or "split", whose halves get whole clusters.
        max_size: As in `cluster_limit`.
        by: What ranks the candidates; the guarantee holds for each. "quantile" is the uncorrected limit, and
            "mean" the mean loss. "limit" is the corrected limit, which a few of the largest losses may
            decide. Or a score for each candidate, lower being better, except with "split".
        groups: As in `limit`. The worst group ranks a candidate, and the pick's limits hold together.
        n_groups: As in `limit`.

    Returns:
        A `Selection`, or for a dict a `NamedSelection`. Arrays of levels give a pick for each.

    Examples:
        >>> best = lal.select([jnp.arange(1.0, 40) * 2, jnp.arange(1.0, 40)], 0.1)
        >>> int(best.index), float(best.limit)
        (1, 38.0)

    References:
        - Hult, Zachariah and Stoica (2023), Diagnostic Tool for Out-of-Sample Model Evaluation, section 4.6,
          which picks with no correction. arXiv:2206.10982
        - For "tail_mean": the proof is ours, in docs/methods.md.
    """
    inputs.check_option(correction, ranks.CorrectionName, "correction")
    if correction == "split" and key is None:
        raise TypeError('correction="split" needs key=, such as jax.random.key(0), to draw the halves.')
    if clusters is not None:
        if groups is not None:
            raise ValueError(
                "groups cannot go with clusters. Pass each group's clusters in a call of its own."
            )
        bounds.check_clustered_correction(correction)
        stacked = list(losses.values()) if isinstance(losses, Mapping) else losses
        masks = [where[name] for name in cast(Mapping, losses)] if isinstance(where, Mapping) else where
        sample, grouping = bounds.as_clustered(
            stacked, clusters, max_size, where=masks, allow_nan=True, candidates=True
        )
    else:
        bounds.refuse_unclustered(max_size)
        if isinstance(losses, Mapping):
            sample = _padded(losses, where)
        else:
            sample = ranks.as_sample(losses, where=cast(ArrayLike, where), allow_nan=True, candidates=True)
    *grid, n = sample.losses.shape
    if not grid or 0 in grid:
        raise ValueError(f"losses must be (candidates, n), one row a candidate; got {sample.losses.shape}.")
    if len(grid) > 1:
        mask = None if sample.mask is None else jnp.broadcast_to(sample.mask, (*grid, n)).reshape(-1, n)
        sample = Sample(sample.losses.reshape(math.prod(grid), n), mask)
    inputs.check_aligned({"losses": losses, "where": where, "groups": groups})
    sample, ranking = sample.grouped(groups, n_groups), _as_ranking(by, losses, tuple(grid), correction)
    if (
        groups is not None
        and isinstance(losses, Mapping)
        and len({len(x) for x in cast(Mapping, losses).values()}) > 1
    ):
        raise ValueError(
            "With groups, every candidate must have a loss for each example. Mark gaps with where."
        )
    rule = ranks.Correction(correction, math.prod(grid), ranks.as_seed(key, correction))
    levels = ranks.as_levels(alpha, beta, m)
    sample = sample if clusters is None else sample._replace(clusters=grouping)
    index, limit, limits = ranks.select_of(sample, levels, rule, ranking)
    if isinstance(losses, Mapping):
        return NamedSelection(index, limit, dict(zip(losses, limits, strict=True)), tuple(losses))
    return Selection(index, limit, limits.reshape(*grid, *limit.shape))


def _as_ranking(
    by: object, losses: object, shape: tuple[int, ...], correction: ranks.CorrectionName
) -> ranks.RuleName | AnyArray:
    if isinstance(by, str) or by is None:
        inputs.check_option(by, ranks.RuleName, "by")
        return cast(ranks.RuleName, by)
    if correction == "split":
        raise ValueError(ranks.NO_SCORE_WITH_SPLIT)
    if isinstance(losses, Mapping) and hasattr(by, "keys"):  # a dict or a series
        named = dict(cast(Mapping, by))
        if set(named) != set(losses):
            raise ValueError(f"by must name the candidates {list(losses)}, but names {list(named)}.")
        by = [named[name] for name in losses]
    inputs.check_aligned({"losses": losses, "by": by})
    scores = inputs.as_floats(inputs.as_array(by, "by"), "by")
    if scores.shape != shape:
        raise ValueError(f"by must have one score for each candidate, shape {shape}; got {scores.shape}.")
    return scores.ravel()


def _padded(losses: Mapping[Any, ArrayLike], where: ArrayLike | Mapping[Any, ArrayLike] | None) -> Sample:
    """One row for each name. `where` is one mask for all, or a dict of them."""
    if not losses:
        raise ValueError("losses is an empty dict, so there is no candidate to select.")
    if isinstance(where, Mapping) and set(where) != set(losses):
        raise ValueError(f"where must name the candidates {list(losses)}, but names {list(where)}.")
    inputs.check_aligned({f"losses[{name!r}]": values for name, values in losses.items()})
    rows = []
    for name, values in losses.items():
        mask = where[name] if isinstance(where, Mapping) else where
        rows.append(ranks.as_sample(values, where=mask, name=f"losses[{name!r}]", allow_nan=True))
        if rows[-1].losses.ndim != 1:
            raise ValueError(
                f"losses[{name!r}] must be (n,), one for each example; got {rows[-1].losses.shape}."
            )
    lengths = [len(row.losses) for row in rows]

    def stacked(arrays: list[Any]) -> Any:
        arrays = list(map(inputs.fetched, arrays))
        xp = programs.array_module(arrays)
        return xp.stack(
            [
                xp.pad(xp.broadcast_to(x, (n,)), (0, max(lengths) - n))
                for x, n in zip(arrays, lengths, strict=True)
            ]
        )

    masks = [np.True_ if row.mask is None else row.mask for row in rows]
    whole = all(row.mask is None for row in rows) and len(set(lengths)) == 1
    return Sample(
        stacked(inputs.common_dtype(*(row.losses for row in rows))), None if whole else stacked(masks)
    )
