"""Held-out losses stay with the process that computed them. The others get their scores."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from lal_jax.tuning._exchange import Loose, exchanged
from lal_jax.tuning._ranking import Evaluation, Ranking

_EVALUATION = jax.ShapeDtypeStruct((len(Evaluation._fields),), np.float64)


class Losses(NamedTuple):
    """Of one state. If only one `process` of the `mesh` has the values, the others have their type."""

    values: np.ndarray | jax.ShapeDtypeStruct
    process: int | None = None
    mesh: Mesh | None = None


def evaluated(all_losses: Sequence[Losses], ranking: Ranking) -> list[Evaluation]:
    """All processes must call this together."""
    own = {i: x.values for i, x in enumerate(all_losses) if isinstance(x.values, np.ndarray)}
    evaluations = ranking.evaluate(np.stack(list(own.values()))) if own else []
    rows = dict(zip(own, map(np.array, evaluations), strict=True))
    shared = fetched([x._replace(values=rows.get(i, _EVALUATION)) for i, x in enumerate(all_losses)])
    return [Evaluation._make(row.tolist()) for row in shared]


def fetched(items: Sequence[Losses]) -> list[np.ndarray]:
    """On every host. All processes must call this together."""
    messages: dict[tuple[Mesh | None, jax.ShapeDtypeStruct], dict[int, Loose]] = {}
    for i, (values, process, mesh) in enumerate(items):
        kind = jax.ShapeDtypeStruct(values.shape, values.dtype)
        arrays = [values] if isinstance(values, np.ndarray) else None
        messages.setdefault((mesh, kind), {})[i] = Loose(arrays, process)
    found = {}
    for (mesh, kind), message in messages.items():
        for i, item in zip(message, exchanged(list(message.values()), [kind], mesh), strict=True):
            (found[i],) = item.arrays or []
    return [found[i] for i in range(len(items))]
