"""Plots and the HTML report."""

import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import lorenz
import nlident as nl
from dynamic_cases import SPRING, experiment
from fit_cases import X, Y
from model_cases import KINDS, fitted

NAMES = ["lambda", "T (K)", "μ", "$\\frac{$", "<script>alert(1)</script>"]


@pytest.fixture
def drawn():
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("agg")

    def draw(figure):
        figure.savefig(io.BytesIO(), dpi=30)
        matplotlib.pyplot.close(figure)
        return figure.axes

    return draw


def named():
    model = nl.StaticModel(
        lambda u, p: np.polyval([p[name] for name in NAMES], u[0]), dict.fromkeys(NAMES, 0)
    )
    return nl.fit(model, nl.Data(pd.DataFrame({NAMES[3]: Y}), X))


@pytest.mark.parametrize("kind", KINDS[:3] + KINDS[-1:])
def test_the_fit_and_its_residuals(drawn, kind):
    result, data = fitted(kind)
    order = np.argsort(data.u, kind="stable") if kind == "static" else slice(None)
    simulated = result.model.simulate(data, getattr(result.model, "memory", 0)).reshape(
        len(data), -1
    )
    measured, line = drawn(result.plot())[0].lines
    assert np.array_equal(line.get_ydata(), simulated[order, 0])
    assert np.array_equal(measured.get_ydata(), data.y.reshape(len(data), -1)[:, 0])
    titles = [axes.get_title() for axes in drawn(result.plot("residuals"))]
    assert any(title.startswith("e") and title.endswith(("passed", "failed")) for title in titles)


def test_other_data_and_many_experiments(drawn):
    result = nl.fit(SPRING, [experiment(seed, 50) for seed in range(6)])
    axes = drawn(result.plot())
    assert axes[0].figure.get_suptitle() == "Showing 4 of 6 experiments"
    other = experiment(9)
    line = drawn(result.plot(data=other, warmup=20))[0].lines[1]
    assert np.array_equal(line.get_ydata(), result.model.simulate(other, 20))
    assert drawn(result.plot("convergence"))[0].lines[0].get_ydata()[-1] == result.cost


@pytest.mark.parametrize("inputs", ["hold", "linear"])
def test_an_ode_is_drawn_between_sparse_samples(drawn, inputs):
    t, u = np.array([0, 1, 1, 3, 6.0]), np.array([1, 2, 2, 0, 1.0])
    model = nl.ODEModel(lambda x, u, p, t: p.gain * u, {"gain": 1}, [0], inputs=inputs)
    sparse = nl.Data(u=u, t=t, doses=[(4, [5])])
    y = model.simulate(sparse) + np.array([0, 0.01, -0.01, 0.02, 0])
    result = nl.fit(model, nl.Data(y, u, t=t, doses=[(4, [5])]))
    measured, line = drawn(result.plot())[0].lines
    assert np.array_equal(measured.get_ydata()[np.isfinite(measured.get_ydata())], y)
    fine, level = line.get_data()
    late = fine > 3
    area = (5, 0) if inputs == "hold" else (3.5, 1 / 6)
    exact = result.params["gain"] * (area[0] + area[1] * (fine - 3) ** 2) + 5 * (fine >= 4)
    assert late.sum() > 50
    np.testing.assert_allclose(level[late], exact[late], rtol=1e-6)


@pytest.mark.parametrize(
    ("t", "scale", "style"),
    [
        ([2], [1], ("None", "x")),
        ([2, 2, 2], [1, 1, 1], ("None", "x")),
        ([1, 1, 2, 2, 3, 3], [1, 5, 1, 5, 1, 5], ("None", "x")),
        ([1, 1, 2, 2, 3, 3], [1, 1, 1, 1, 1, 1], ("-", "None")),
        ([1, 2, 2, 3], [1, 1, 5, 5], ("-", "None")),
    ],
    ids=["one sample", "one time", "scaled replicates", "replicates", "a step"],
)
def test_a_model_is_marked_where_a_line_cannot_show_it(drawn, t, scale, style):
    model = nl.ODEModel(
        lambda x, u, p, t: -p.rate * x, {"rate": 1}, [1], output=lambda x, u, p, t: u * x
    )
    t, scale = np.array(t, float), np.array(scale, float)
    first = np.linspace(0, 3, 10)
    dense = nl.Data(np.exp(-first) + 0.01 * np.cos(9 * first), np.ones(10), t=first)
    result = nl.fit(model, [dense, nl.Data(scale * np.exp(-t), scale, t=t, t0=0)])
    trace = drawn(result.plot())[1].lines[1]
    assert (trace.get_linestyle(), trace.get_marker()) == style
    np.testing.assert_allclose(trace.get_ydata()[-1], scale[-1] * np.exp(-t[-1]), rtol=0.05)


def test_a_chaotic_fit_shows_its_joined_trajectory(drawn):
    data = lorenz.synthetic_data(0.1)
    line = drawn(nl.fit(lorenz.model(data), data, shooting=True).plot())[0].lines[1]
    assert np.std(line.get_ydata() - data.y[:, 0]) < 0.06 * np.std(data.y[:, 0])


def test_names_stay_text_in_plots(drawn):
    result = named()
    assert drawn(result.plot())[0].get_ylabel() == NAMES[3]
    assert drawn(result.plot("residuals"))[0].get_ylabel().endswith(NAMES[3])
    assert [
        label.get_text() for label in drawn(result.plot("correlation"))[0].get_xticklabels()
    ] == NAMES
    assert [axes.get_xlabel() for axes in drawn(result.plot("profiles"))] == NAMES
    with pytest.raises(ValueError, match="kind must be one of"):
        result.plot("pie")


def test_names_stay_text_in_html():
    page = ElementTree.fromstring(named()._repr_html_())
    assert {element.tag for element in page.iter()} == {"div", "p", "table", "tr", "th", "td"}
    assert [row[0].text for row in page.iter("tr")] == ["parameter", *NAMES, "output", NAMES[3]]
