"""Eqs. (3) and (15) of Carè, Garatti and Campi as printed, in float64."""

import numpy as np


def literal_costs(x, y):
    x, y = np.asarray(x, float), np.asarray(y, float)
    x, y = (x, y) if x.ndim == 3 else (x[:, None], y[:, None])
    coef = np.linalg.lstsq(x.reshape(-1, x.shape[-1]), y.ravel(), rcond=None)[0]
    ks = x.mT @ x
    total, modified, tight = ks.sum(axis=0), np.full(len(x), np.inf), np.full(len(x), np.inf)
    for i, k in enumerate(ks):
        others, v = total - k, np.linalg.pinv(x[i]) @ y[i]
        if np.linalg.eigvalsh(others)[0] <= 1e-10 * np.linalg.norm(total):
            continue
        gap, h, cross = coef - v, np.sum((y[i] - x[i] @ v) ** 2), k @ np.linalg.solve(others, k)
        if np.linalg.eigvalsh(others / 6 - k)[0] > 1e-12:
            modified[i] = gap @ (k + 6 * cross) @ gap + h
        values, vectors = np.linalg.eigh(k)
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        gamma = np.linalg.eigvalsh(root @ np.linalg.solve(others, root))[-1]
        if gamma < 2**-0.5:
            w = k + (4 + 2 * gamma) * cross
            tight[i] = gap @ (w + w @ np.linalg.solve(2 * total - w, w)) @ gap + h
    return coef, np.sum((y - x @ coef) ** 2, axis=1), modified, tight


def literal_ridge(x, y, penalty, *, tight=False, intercept=False):
    """Eq. (3) or (15) on the data with the penalty's rows appended, less the penalty's share of each cost."""
    x, y = (x, y) if x.ndim == 3 else (x[:, None], y[:, None])
    n, p, d = x.shape
    if intercept:
        x = np.concatenate([x, np.broadcast_to(np.eye(p), (n, p, p))], axis=2)
    rows = np.broadcast_to(np.sqrt(penalty / n) * np.eye(d, x.shape[2]), (n, d, x.shape[2]))
    coef, _, *costs = literal_costs(np.concatenate([x, rows], 1), np.concatenate([y, np.zeros((n, d))], 1))
    return coef, costs[tight] - penalty / n * coef[:d] @ coef[:d]


def with_ones(x, intercept):
    x = np.asarray(x, float)
    return np.column_stack([x, np.ones((len(x), int(intercept)))])


def literal_choice(x, y, penalties, *, intercept=False, scale=True):
    """The scales, and each penalty's error when the pilot is really refitted without each row."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    scales = np.where(scale & (np.ptp(x, axis=0) > 0), x.std(axis=0), 1)
    scales, x = np.pad(scales, (0, int(intercept))), with_ones(x, intercept)

    def miss(row, penalty):
        rows = np.concatenate([np.delete(x, row, axis=0), np.diag(penalty**0.5 * scales)])
        return y[row] - x[row] @ np.linalg.lstsq(rows, np.r_[np.delete(y, row), 0 * scales], rcond=None)[0]

    return scales, np.array([sum(miss(row, penalty) ** 2 for row in range(len(x))) for penalty in penalties])


def fixed_rows(x, y, pilot, roots):
    """The rows of the fixed quadratic: the pilot's, and the penalty's."""
    return np.concatenate([x[pilot], np.diag(roots)]), np.r_[y[pilot], 0 * roots]


def literal_tuned(x, y, fixed):
    """Eq. (15) with a share of the fixed rows appended to every point, less that share's cost."""
    n = len(x)
    shared_x, shared_y = (np.broadcast_to(a / np.sqrt(n), (n, *a.shape)) for a in fixed)
    coef, _, _, tight = literal_costs(np.concatenate([x[:, None], shared_x], 1), np.c_[y, shared_y])
    return coef, tight - np.sum((fixed[1] - fixed[0] @ coef) ** 2) / n


def rank_of_query(x, y, query, value, fixed):
    """Refit with the query added. How many rows have a lower studentised residual than it?"""
    n = len(x)
    rows, targets = np.concatenate([x, query[None], fixed[0]]), np.r_[y, value, fixed[1]]
    hat = rows @ np.linalg.pinv(rows)
    studentised = (targets - hat @ targets)[: n + 1] / np.sqrt(1 - np.diag(hat)[: n + 1])
    return np.sum(studentised[:n] < studentised[n])


def literal_interval(x, y, query, alpha, fixed):
    """The values at which that count reaches k and n + 1 - k, by bisection."""
    n, ends = len(x), []
    k = int(alpha * (n + 1) / 2 + 1e-9)
    for count in (k, n + 1 - k):
        low, high = -1e6, 1e6
        while high - low > 1e-8:
            middle = (low + high) / 2
            low, high = (
                (low, middle) if rank_of_query(x, y, query, middle, fixed) >= count else (middle, high)
            )
        ends.append(low)
    return ends
