import jax
import numpy as np
import pytest

import lal_jax as lal

KEY = jax.random.key(0)


def test_a_study_has_a_panel_for_each_setting_and_a_line_for_each_method():
    def trial(rng, point):
        return {
            name: {"size": rng.random() + shift + point["n"] + len(point["law"])}
            for name, shift in [("a", 0), ("b", 5)]
        }

    study = lal.study(KEY, trial, lal.grid(law=["t", "normal"], n=[30, 10, 20]), 50, compiled=False)
    axes, table = lal.plot.study(study, "size", x="n", target=20), study.table().sort_values("n")
    assert [ax.get_title() for ax in axes] == ["law = t", "law = normal"]
    lines = {line.get_label(): line.get_ydata() for line in axes[1].lines}
    rows = table[(table.law == "normal") & (table.method == "b")]
    assert lines["b"].tolist() == rows["mean"].tolist() and list(lines["target"]) == [20, 20]
    bars = np.array(axes[1].collections[1].get_segments())
    np.testing.assert_allclose(np.ptp(bars[..., 1], axis=1), 2 * 1.96 * rows.standard_error)
    with pytest.raises(ValueError, match=r"one of \['size'\]"):
        lal.plot.study(study, "mean", x="n")


def test_intervals_are_sorted_by_how_nearly_they_miss():
    ax = lal.plot.intervals([3, 0, 1.9, np.nan, -np.inf], [4, 4, 3, 1, 1.9], 2)
    covers, misses = (np.array(lines.get_segments()) for lines in ax.collections)
    assert covers.tolist() == [[[0, 0.25], [4, 0.25]], [[1.9, 0.5], [3, 0.5]]] and misses[:, 1].tolist() == [
        [1.9, 0.75],
        [4, 1],
    ]
    assert "left out: 1 with NaN" in [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("form", [np.array, lambda shares: dict(zip("ab", shares, strict=True))])
def test_a_sweep_of_checks_has_a_line_for_each_method(form):
    def check(n):
        def trial(key):
            return jax.tree.map(lambda share: jax.random.uniform(key) < share - 1 / n, form([1.0, 0.9]))

        return lal.check_coverage(KEY, trial, 400, target=0.9)

    checks = lal.sweep(check, [10, 20, 40])
    lines = [x for x in lal.plot.coverage(checks, x=[10, 20, 40]).lines if x.get_label() != "nominal"]
    assert len({line.get_label() for line in lines}) == 2 == len(lal.plot.coverage(checks).lines) - 1
    second = np.column_stack(jax.tree.leaves(checks.coverage))[:, 1]
    np.testing.assert_allclose(lines[1].get_xydata(), np.c_[[10, 20, 40], second])


def test_one_huge_limit_does_not_flatten_a_sweep():
    limits = np.array([0.5, 0.3, 0.4, 1e23, 0.6, 0.7])
    ax = lal.plot.sweep(np.arange(1, 7), limits)
    assert ax.get_ylim()[1] < 1 and ax.lines[1].get_xdata().tolist() == [4]
    assert ax.lines[1].get_markersize() >= 10
    assert lal.plot.sweep(lal.grid(a=[1, 2], b=[1, 2, 3]), limits).images[0].norm.vmax == pytest.approx(0.7)
    assert lal.plot.sweep(np.arange(1, 7), np.logspace(0, 3, 6)).get_ylim()[1] > 1000


def test_an_array_quantity_titles_and_the_order_of_the_legend():
    def trial(rng, point):
        size = np.inf if point["n"] == 1 else rng.random()
        return {"a": {"size": size, "covered": rng.random(50) < 0.9}, "b": {"size": rng.random()}}

    study = lal.study(KEY, trial, lal.grid(n=[1, 2], penalty=[2511.9, 1e4]), 5, compiled=False)
    with pytest.raises(ValueError, match=r"array of shape \(50,\).*'covered_0'.*plot\.coverage"):
        lal.plot.study(study, "covered", x="n")
    axes = lal.plot.study(study, "size", x="n")
    assert [ax.get_title() for ax in axes] == ["penalty = 2512", "penalty = 10000"]
    assert [text.get_text() for text in axes[0].figure.legends[0].texts] == ["a", "b", "infinite"]
