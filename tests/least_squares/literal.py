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
