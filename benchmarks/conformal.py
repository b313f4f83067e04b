import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

import lal_jax as lal
from benchmarks import optional
from benchmarks.harness import Peer, Row, close
from lal_jax.limits import _berk_jones

ConformalClassifier = optional.module("crepes").ConformalClassifier
ConformalRegressor = optional.module("crepes").ConformalRegressor
SplitConformalClassifier = optional.module("mapie.classification").SplitConformalClassifier
SplitConformalRegressor = optional.module("mapie.regression").SplitConformalRegressor

N, RNG, ALPHAS = 100_000, np.random.default_rng(0), np.arange(1, 11) / 50


class StoredRegressor(RegressorMixin, BaseEstimator):
    """Its input is its prediction, so that no model's time is counted."""

    fitted_ = n_features_in_ = 1

    def fit(self, x, y):
        return self

    def predict(self, x):
        return x[:, 0]


class StoredClassifier(ClassifierMixin, BaseEstimator):
    fitted_, classes_ = True, np.arange(100)

    def fit(self, x, y):
        return self

    def predict_proba(self, x):
        return x

    def predict(self, x):
        return x.argmax(axis=1)


def interval_row():
    y, prediction, new = RNG.standard_normal((3, N), np.float32)

    def ours(y, prediction, new):
        return lal.conformal.fit_intervals(y, prediction, ALPHAS).predict(new)

    wide_y, wide_prediction = y.astype(float), prediction.astype(float)  # MAPIE refuses float32 here

    def mapie():
        model = SplitConformalRegressor(StoredRegressor(), list(1 - ALPHAS)).conformalize(
            wide_prediction[:, None], wide_y
        )
        return model.predict_interval(new[:, None])[1][:, 1].T

    def crepes():
        model = ConformalRegressor().fit(y - prediction)
        return [model.predict_int(new, confidence=1 - alpha)[:, 1] for alpha in ALPHAS]

    peers = [Peer("MAPIE", mapie, 5), Peer("crepes", crepes, 5)]
    return Row(
        "Intervals, 100,000 points, 10 levels",
        ours,
        (y, prediction, new),
        peers,
        lambda ours, theirs: close(0, 1e-3)(ours.high.T, theirs),
    )


def label_rows():
    logits = 2 * RNG.standard_normal((2, N, 100), np.float32)
    (p, new), labels = softmax(logits, axis=-1), (logits[0] + RNG.gumbel(size=(N, 100))).argmax(axis=1)

    def mapie(method):
        model = SplitConformalClassifier(StoredClassifier(), list(1 - ALPHAS), method).conformalize(p, labels)
        return model.predict_set(new)[1]

    def crepes():
        model = ConformalClassifier().fit(1 - p[np.arange(N), labels])
        p_values = model.predict_p(1 - new[:2000], smoothing=False)
        return p_values[..., None] > ALPHAS

    def alike(ours, theirs):
        assert np.mean(np.asarray(ours[:2000]) == theirs[:2000]) > 0.99

    for method, others in (("lac", [Peer("crepes", crepes, 5, scale=N / 2000)]), ("aps", [])):
        yield Row(
            f"{method.upper()} sets, 100,000 x 100, 10 levels",
            lambda labels, p, new, method=method: lal.conformal.fit_label_sets(
                labels, p, ALPHAS, method=method
            ).predict(new),
            (labels.astype(np.int32), p, new),
            [Peer("MAPIE", lambda method=method: mapie(method), 5), *others],
            alike,
        )


def rows():
    yield interval_row()
    yield from label_rows()
    for n in (10_000, 100_000, 10**7):
        yield Row(
            f"Calibrating a band, n = {n:,}",
            lambda n=n: _berk_jones.bounds.__wrapped__(n, 0.05, 0.0, 1.0),
            (),
            [],
            None,
            jit=False,
        )
