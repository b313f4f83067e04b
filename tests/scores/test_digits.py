"""Closed forms keep their digits in float32, over their parameters' whole range."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

from lal_jax import scores
from tests import needs

mp = needs.optional("mpmath")

DISTANCES = [-30, -5, -1.3, -0.2, 0, 0.5, 2, 6, 40, 1e4]
SCALES = [1e-30, 1e-12, 1e-3, 1, 7e3, 1e15, 1e30]
SHAPES = [1e-12, 1e-6, 1e-3, 0.1, 0.9, 1, 3, 5.9, 15, 17, 40, 300, 1e4, 1e6, 1e7, 1e10, 1e15, 1e25]
SHIFTED = [(z * scale, 0, scale) for z in DISTANCES for scale in SCALES]
GAMMAS = [
    *(
        (max(a + z * a**0.5, a / 1000) / r, a, r)
        for a in SHAPES
        for z in DISTANCES
        for r in (2**-20, 1, 2**10)
    ),
    *((y, a, 1) for a in SHAPES for y in (1e-30, 1e-8, 1e-3, 1, 50, 1e20)),
]
# Where the log mean is not 0, a log sd under 0.01 makes the score depend on y's last digits.
LOGNORMALS = [
    (np.exp(mean + z * sd), mean, sd)
    for sd in (1e-7, 1e-5, 1e-3, 0.03, 0.3, 0.6, 1, 3, 8, 12, 15)
    for mean in (0, -20, 3, 30)[: 1 if sd < 0.01 else 4]
    for z in DISTANCES[:-2]
]
STUDENTS = [
    (z * scale, df, 0, scale)
    for z in (*DISTANCES, 1e12)
    for scale in (1e-20, 1, 1e20)
    for df in (1.0000002, 1.0001, 1.01, 1.5, 2, 7.9, 30, 1e3, 1e6, 1e12, 1e30)
]
POISSONS = [(round(max(rate + z * rate**0.5, 0)), rate) for rate in SHAPES for z in DISTANCES]
FAILURES = [
    (float(round(max(n * (1 - p) + z * (n * (1 - p)) ** 0.5, 0) / p)), n, p)
    for n in SHAPES[:-2]
    for p in (2**-30, 2**-10, 0.25, 0.5, 1 - 2**-10, 1 - 2**-22)
    for z in DISTANCES
]


def crps_gamma(y, a, rate):
    x = max(y, 0) * rate
    below = mp.gammainc(a, 0, x, regularized=True) if a < 1e3 else special.gammainc(float(a), float(x))
    term = mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1)) if x else 0
    return (y - a / rate) * (2 * below - 1) + (2 * a * term - 1 / mp.beta(0.5, a)) / rate


def crps_lognormal(y, mean, sd):
    z = (mp.log(y) - mean) / sd if y else -mp.inf
    return y * (2 * mp.ncdf(z) - 1) + 2 * mp.exp(mean + sd**2 / 2) * (
        mp.ncdf(-sd / mp.sqrt(2)) - mp.ncdf(z - sd)
    )


def log_t(y, df, _, scale):
    return mp.log(scale * mp.sqrt(df) * mp.beta(0.5, df / 2)) + (df + 1) / 2 * mp.log1p((y / scale) ** 2 / df)


def crps_t(y, df, _, scale):
    z = y / scale
    pairs = mp.sqrt(df) * mp.beta(0.5, df - 0.5) / mp.beta(0.5, df / 2) ** 2
    tail = 2 * (mp.exp(-log_t(z, df, 0, 1)) * (df + z * z) - pairs) / (df - 1)
    return scale * (z * (2 * special.stdtr(float(df), float(z)) - 1) + tail)


def crps_normal(y, _, sd):
    return y * (2 * mp.ncdf(y / sd) - 1) + sd * (2 * mp.npdf(y / sd) - 1 / mp.sqrt(mp.pi))


def log_negative_binomial(y, n, p):
    return mp.loggamma(y + 1) + mp.loggamma(n) - mp.loggamma(y + n) - n * mp.log(p) - y * mp.log1p(-p)


FORMULAS = {
    "crps_gamma": (crps_gamma, [*GAMMAS, *((0, a, 1) for a in SHAPES)]),
    "log_gamma": (lambda y, a, r: r * y + mp.loggamma(a) - a * mp.log(r) - (a - 1) * mp.log(y), GAMMAS),
    "crps_lognormal": (crps_lognormal, [*LOGNORMALS, *((0, 0, sd) for sd in (1e-4, 1, 8, 14, 18))]),
    "log_lognormal": (lambda y, mean, sd: mp.log(y) - mp.log(mp.npdf(mp.log(y), mean, sd)), LOGNORMALS),
    "crps_t": (crps_t, STUDENTS),
    "log_t": (log_t, [*STUDENTS, *itertools.product(DISTANCES, (1e-20, 1e-6, 0.3), [0], [1])]),
    "crps_normal": (crps_normal, SHIFTED),
    "log_normal": (lambda y, _, sd: -mp.log(mp.npdf(y, 0, sd)), SHIFTED),
    "dawid_sebastiani": (lambda y, _, sd: (y / sd) ** 2 + 2 * mp.log(sd), SHIFTED),
    "crps_logistic": (lambda y, _, s: y + s * (2 * mp.log1p(mp.exp(-y / s)) - 1), SHIFTED),
    "log_logistic": (lambda y, _, s: y / s + 2 * mp.log1p(mp.exp(-y / s)) + mp.log(s), SHIFTED),
    "crps_laplace": (lambda y, _, s: abs(y) + s * (mp.exp(-abs(y) / s) - 0.75), SHIFTED),
    "log_laplace": (lambda y, _, s: abs(y) / s + mp.log(2 * s), [*SHIFTED, (0, 0, 3e38)]),
    "log_poisson": (lambda y, rate: rate - y * mp.log(rate) + mp.loggamma(y + 1), POISSONS),
    "log_negative_binomial": (log_negative_binomial, FAILURES),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_a_score_equals_its_formula_in_sixty_digits(name):
    formula, cases = FORMULAS[name]
    cases = np.array(cases, float)
    cases = cases[((abs(cases) < 3.1e38) & ((abs(cases) > 1e-36) | (cases == 0))).all(axis=1)].astype(
        np.float32
    )
    with mp.workdps(60):
        expected = np.array([float(formula(*map(mp.mpf, case.tolist()))) for case in cases])
    held = (abs(expected) < 3e38) & (abs(expected) > 1e-35)
    found = getattr(scores, name)(*cases[held].T)
    allowed = 1e-4 * (abs(expected) + (not name.startswith("crps")))
    if name == "log_negative_binomial":  # at the largest sizes, the last digit of y moves it by more
        with mp.workdps(60):
            moved = [formula(mp.mpf(y) * (1 + 2**-23), mp.mpf(n), mp.mpf(p)) for y, n, p in cases.tolist()]
        allowed = np.maximum(allowed, abs(np.array(moved, float) - expected))
    np.testing.assert_array_less(abs(found - expected[held]), allowed[held])


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
@pytest.mark.parametrize(
    ("weight", "mean", "sd"), [(1, 3, 0.1), (1e-6, 1e6, 1), (1e-4, 0, 1e6), (1e-20, 1e8, 1e-3)]
)
def test_a_mixture_with_a_rare_distant_component(scale, weight, mean, sd):
    means, sds, weights = np.float32([[0, mean * scale], [scale, sd * scale], [1, weight]])

    def distance(mean, sd):
        return crps_normal(mean, 0, sd) + sd / mp.sqrt(mp.pi)

    with mp.workdps(60):
        parts = [
            (mp.mpf(m), mp.mpf(s), mp.mpf(w) / (1 + mp.mpf(weight)))
            for m, s, w in np.c_[means, sds, weights].tolist()
        ]
        pairs = sum(v * w * distance(m - n, mp.hypot(s, t)) for m, s, v in parts for n, t, w in parts)
        crps = sum(w * distance(m, s) for m, s, w in parts) - pairs / 2
        log = -mp.log(sum(w * mp.npdf(0, m, s) for m, s, w in parts))
    assert float(scores.crps_normal_mixture(0, means, sds, weights)) == pytest.approx(float(crps), rel=1e-4)
    assert float(scores.log_normal_mixture(0, means, sds, weights)) == pytest.approx(float(log), abs=1e-4)


def test_a_gamma_forecast_of_a_million_counts():
    found = scores.crps_gamma([1000500.0, 10001581.0], [1e6, 1e7], 1.0)
    np.testing.assert_allclose(found, [331.52, 1048.05], atol=0.006)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("name", ["crps_gamma", "crps_lognormal", "crps_t"])
def test_every_branch_has_the_formulas_gradient(name):
    formula, score = FORMULAS[name][0], getattr(scores, name)
    cases = {
        "crps_gamma": [(0.3, 0.05, 1), (0.3, 0.5, 2), (4, 3, 1), (40, 40, 1), (290, 300, 1)],
        "crps_lognormal": [(1.1, 0, 0.1), (9, 0, 0.1), (2, 1, 3)],
        "crps_t": [(1, 1.05, 0, 2), (1, 1.5, 0, 2), (1, 5, 0, 2)],
    }[name]
    slopes = jax.vmap(jax.grad(lambda x: score(*x)))(np.float32(cases))
    for case, found in zip(cases, slopes, strict=True):
        for i in [0, 1, 3] if name == "crps_t" else range(3):
            ends = [
                float(formula(*(mp.mpf(x) + step * (i == j) for j, x in enumerate(case))))
                for step in (-1e-5, 1e-5)
            ]
            assert float(found[i]) == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=2e-3, abs=1e-4)
