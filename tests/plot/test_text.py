"""Users' text is drawn as typed. The truth is what matplotlib hands to its renderer."""

import functools
import io
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import RendererAgg

import lal_jax as lal

KEY = jax.random.key(0)
PRICE = "$5 (10%) or $8"
TEXTS = [PRICE, "_baseline", r"_$x^2$ \$ \\ 5% a_b {c} $ \nothing$"]


def drawn(ax):
    """The plain texts and the formulas in the saved picture."""
    figure, plain, formulas = np.ravel(ax)[0].figure, set(), set()
    draw_text = RendererAgg.draw_text

    def record(self, gc, x, y, s, prop, angle, ismath=False, mtext=None):
        (formulas if ismath else plain).add(s)
        draw_text(self, gc, x, y, s, prop, angle, ismath, mtext)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RendererAgg, "draw_text", record)
        figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return plain, formulas


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(*names):
    return {name: lal.curve([1.0, 2.0, 3.0 + i]) for i, name in enumerate(names)}


def check(name, size=2):
    def field(value):
        return {name: np.full(size, value)}

    return lal.CoverageCheck(field(0.9), field(0.8), field(0.95), True, field(0.9), field(0.01), field(0))


def report(*groups):
    limits = np.ones((2, *groups))
    return SimpleNamespace(evaluations=2, steps=[1, 2], limits=limits, best_step=1, best_limit=limits[0])


def alarms(raised):
    return lal.online.Alarms(np.array([False, raised]), np.array([0.0, 2.0]), np.ones(2))


@functools.cache
def bandwidths():
    return lal.density.tune(KEY, np.linspace(0, 1, 60), 0.2)


def study(grid, x, method="a", quantity="size", **options):
    def trial(rng, point):
        return {quantity: rng.random()} if method is None else {method: {quantity: rng.random()}}

    return lal.plot.study(lal.study(KEY, trial, grid, 2, compiled=False), quantity, x=x, **options)


# Each place that takes text: how to draw it, and how the text should appear.
PLACES = {
    "curve key": (lambda t: lal.plot.curve(curves(t, "b")), "{}"),
    "curve labels": (lambda t: lal.plot.curve(curves("a"), labels=t), "{}"),
    "curve values": (lambda t: lal.plot.curve(curves("a", "b"), values={t: [1, 2]}), "{}"),
    "many curves": (lambda t: lal.plot.curve(curves(t, *"abcdefghijk")), "{}"),
    "coverage axis": (lambda t: lal.plot.coverage(check("a"), x={t: [1, 2]}), "{}"),
    "sweep labels": (lambda t: lal.plot.sweep([1, 2], [1, 2], labels=[t]), "{}"),
    "sweep values": (lambda t: lal.plot.sweep([t, "b"], [1, 2]), "{}"),
    "sweep column": (lambda t: lal.plot.sweep(pd.DataFrame({t: [1, 2]}), [1, 2]), "{}"),
    "heat map axis": (lambda t: lal.plot.sweep({"a": [1, 2], t: [1, 1]}, [1, 2]), "{}"),
    "heat map values": (lambda t: lal.plot.sweep({"a": [1, 1], "b": [t, "c"]}, [1, 2]), "{}"),
    "coverage key": (lambda t: lal.plot.coverage(check(t)), "{}"),
    "coverage labels": (lambda t: lal.plot.coverage(check("a"), labels=t), "{}"),
    "coverage x": (lambda t: lal.plot.coverage(check("a"), x=[t, "b"]), "{}"),
    "history": (lambda t: lal.plot.history(report(), label=t), "{}"),
    "history of groups": (lambda t: lal.plot.history(report(2), label=t), "{}, group 1"),
    "evidence": (lambda t: lal.plot.evidence(alarms(True), label=t), "{}"),
    "quiet evidence": (lambda t: lal.plot.evidence(alarms(False), label=t), "{}: no alarm"),
    "evidence times": (lambda t: lal.plot.evidence(alarms(True), times=["a", t]), "alarm at {}"),
    "stream times": (lambda t: lal.plot.stream([1, 3], 2, times=pd.Series(["a", t])), "{}"),
    "volumes": (lambda t: lal.plot.volumes(bandwidths(), label=t), "{}"),
    "study method": (lambda t: study({"n": [1, 2]}, "n", method=t), "{}"),
    "study on given axes": (lambda t: study({"n": [1, 2]}, "n", method=t, ax=plt.subplots()[1]), "{}"),
    "study method axis": (lambda t: study({"n": [1, 2], "method": [t, "b"]}, "n", method=None), "{}"),
    "study quantity": (lambda t: study({"n": [1, 2]}, "n", quantity=t), "{}"),
    "study axis": (lambda t: study({t: [1, 2]}, t), "{}"),
    "study ticks": (lambda t: study({"law": [t, "b"]}, "law"), "{}"),
    "study title": (lambda t: study({"n": [1, 2], t: [t, "b"]}, "n"), "{0} = {0}"),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "text", [*(pytest.param(text, marks=pytest.mark.slow) for text in TEXTS[:-1]), TEXTS[-1]]
)
def test_text_is_drawn_as_typed(place, text):
    draw, form = PLACES[place]
    plain, _ = drawn(draw(text))
    assert form.format(text) in plain


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES)
def test_empty_text_draws_what_any_other_does_without_the_text(place):
    draw, _ = PLACES[place]
    named, empty = (drawn(draw(text))[0] for text in ("Q", ""))
    assert empty - {""} == {text.replace("Q", "") for text in named} - {""}


def test_formulas_render_beside_text_that_is_none():
    ax = lal.plot.sweep({PRICE: [1, 2]}, [1, 2], beta=0.9, log=False)
    ax.set_ylabel(r"$\lambda$")
    plain, formulas = drawn(ax)
    assert PRICE in plain and formulas == {r"$\beta$ = 0.9", r"$\lambda$"}
    assert r"$\alpha$ = 50%" in drawn(lal.plot.curve(curves(PRICE), alpha=0.5))[1]


def test_the_user_can_put_a_formula_in_place_of_a_name():
    ax = lal.plot.sweep({"rate": [1, 2]}, [1, 2], labels="a", log=False)
    ax.set_xlabel(r"$\eta$")
    ax.get_legend().get_texts()[0].set_text(r"$\lambda = 1$")
    assert drawn(ax)[1] == {r"$\eta$", r"$\lambda = 1$"}


def test_names_outlast_a_second_plot_a_new_legend_and_a_new_layout():
    ax = lal.plot.curve(curves(*TEXTS), ax=plt.subplots()[1])
    lal.plot.curve(curves("later"), ax=ax)
    assert {*TEXTS, "later"} <= drawn(ax)[0]
    ax.legend(loc="lower left")
    ax.figure.tight_layout()
    assert set(TEXTS) <= {text.removeprefix("\N{ZERO WIDTH SPACE}") for text in drawn(ax)[0]}


def test_a_name_that_the_library_also_uses_keeps_its_own_entry():
    ax = study({"n": [1, 2]}, "n", method="target", target=0.5, ax=plt.subplots()[1])
    assert legend(ax) == ["target", "target"]
    assert [line.get_linestyle() for line in ax.get_legend().get_lines()] == ["-", "--"]


def test_text_is_not_escaped_where_matplotlib_would_draw_the_escapes():
    with plt.rc_context({"text.parse_math": False}):
        assert PRICE in drawn(lal.plot.curve(curves(PRICE)))[0]
