"""The airfoil data, shift and model of Hult et al., section 4.4."""

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from _datasets import load


def load_airfoil():
    """Features, with frequency and thickness on a log scale as in Tibshirani et al., and the level in dB."""
    *columns, level = load("airfoil").to_numpy(float).T
    x = np.column_stack(columns)
    x[:, [0, 4]] = np.log(x[:, [0, 4]])
    return x, level


def shift_weights(x):
    """A likelihood ratio that favours high frequencies and thin boundary layers."""
    return np.exp(x[:, 0] - x[:, 4])


def spline_model(x, y):
    return make_pipeline(SplineTransformer(n_knots=6), RidgeCV(np.logspace(-4, 2, 13))).fit(x, y)
