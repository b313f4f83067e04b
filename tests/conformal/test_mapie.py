"""Equality with MAPIE on scikit-learn's diabetes and digits data."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor
from sklearn.model_selection import KFold, LeaveOneOut
from sklearn.neighbors import KNeighborsRegressor

from lal_jax import conformal as cf
from lal_jax.conformal import _labels
from tests import needs

needs.package("mapie")

from mapie.classification import SplitConformalClassifier
from mapie.conformity_scores import APSConformityScore, RAPSConformityScore, ResidualNormalisedScore
from mapie.regression import ConformalizedQuantileRegressor, CrossConformalRegressor, SplitConformalRegressor

X, Y = load_diabetes(return_X_y=True)
TRAIN, HELD, NEW = slice(200), slice(200, 350), slice(350, None)


def assert_same(ours, theirs):
    np.testing.assert_allclose(np.stack(ours, axis=1), theirs[1], atol=1e-3)


def test_absolute_and_scaled_intervals():
    model = LinearRegression().fit(X[TRAIN], Y[TRAIN])
    prediction = model.predict(X)
    theirs = (
        SplitConformalRegressor(model, [0.9, 0.8]).conformalize(X[HELD], Y[HELD]).predict_interval(X[NEW])
    )
    assert_same(cf.fit_intervals(Y[HELD], prediction[HELD], [0.1, 0.2]).predict(prediction[NEW]), theirs)

    spread = KNeighborsRegressor(30).fit(X[TRAIN], abs(Y - prediction)[TRAIN])
    score, scale = ResidualNormalisedScore(spread, prefit=True), spread.predict(X)
    theirs = (
        SplitConformalRegressor(model, 0.9, score).conformalize(X[HELD], Y[HELD]).predict_interval(X[NEW])
    )
    rule = cf.fit_intervals(Y[HELD], prediction[HELD], [0.1], scale=scale[HELD])
    assert_same(rule.predict(prediction[NEW], scale=scale[NEW]), theirs)


def test_quantile_intervals():
    models = [QuantileRegressor(quantile=q, alpha=0).fit(X[TRAIN], Y[TRAIN]) for q in (0.1, 0.9, 0.5)]
    low, high = models[0].predict(X), models[1].predict(X)
    mapie = ConformalizedQuantileRegressor(models, 0.8, prefit=True).conformalize(X[200:349], Y[200:349])
    rule = cf.fit_quantile_intervals(Y[200:349], low[200:349], high[200:349], [0.2])
    theirs = mapie.predict_interval(X[NEW], symmetric_correction=True)
    assert_same(rule.predict(low[NEW], high[NEW]), theirs)


@pytest.mark.parametrize("splitter", [LeaveOneOut(), KFold(5)])
def test_jackknife_plus_and_cv_plus(splitter):
    x, y, folds, new = X[:60], Y[:60], np.zeros(60, int), []
    prediction = np.zeros(60)
    for fold, (train, test) in enumerate(splitter.split(x)):
        model = LinearRegression().fit(x[train], y[train])
        prediction[test], folds[test] = model.predict(x[test]), fold
        new.append(model.predict(X[NEW]))
    theirs = (
        CrossConformalRegressor(LinearRegression(), 0.9, cv=splitter)
        .fit_conformalize(x, y)
        .predict_interval(X[NEW])
    )
    assert_same(
        cf.jackknife_plus(y, prediction, np.array(new), [0.1], folds=folds if len(new) == 5 else None), theirs
    )


class Replay(np.random.RandomState):
    """Hands MAPIE the uniforms that we used."""

    def uniform(self, size):
        return self.draws.pop(0).reshape(size)


class FixedRaps(RAPSConformityScore):
    """MAPIE tunes the penalty on a part of the data. This keeps all the data and one penalty."""

    def split_data(self, x, y, y_enc, sample_weight=None, groups=None):
        self.X_raps, self.y_raps, self.y_raps_no_enc, self.n_samples_ = x, y_enc, y, len(y)
        return x, y, y_enc, sample_weight, groups

    def _find_lambda_star(self, *_):
        self.k_star = np.array([1])
        return 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("method", "key"), [("lac", None), ("aps", None), ("aps", 0), ("raps", None)])
def test_label_sets(method, key):
    images, labels = load_digits(return_X_y=True)
    model = LogisticRegression(C=0.002, max_iter=500).fit(images[:300], labels[:300])
    held, new, p = slice(300, 1000), slice(1000, None), model.predict_proba(images).astype(np.float32)
    key, replay = None if key is None else jax.random.key(key), Replay()
    options = {"penalty": 0.02} if method == "raps" else {}
    rule = cf.fit_label_sets(labels[held], p[held], [0.1], method=method, key=key, **options)
    replay.draws = [
        np.zeros(700) if key is None else np.array(_labels._uniforms(key, i, p[part]))
        for i, part in enumerate((held, new))
    ]

    score = {"lac": "lac", "aps": APSConformityScore(), "raps": FixedRaps()}[method]
    mapie = SplitConformalClassifier(model, 0.9, score, random_state=replay).conformalize(
        images[held], labels[held]
    )
    options = {"include_last_label": False if key is None else "randomized"}
    np.testing.assert_array_equal(rule.predict(p[new], key=key), mapie.predict_set(images[new], options)[1])
