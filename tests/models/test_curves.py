"""The four curves."""

import numpy as np
import pandas as pd
import pytest
from helpers import DOUBTFUL_FIT, assert_engine_agrees, evenly_spread, ignoring, quick_fit, scores
from scipy import stats

import bayeskit as bk
from bayeskit.compiler import optimise
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.layout import Layout
from bayeskit.models.curves.shapes import COEFFICIENTS


def ragged(shape, groups=8, rows=150, seed=1):
    data = bk.datasets.curves(shape, groups, rows, seed)
    table = pd.DataFrame({name: data[name] for name in ("group", "x", "y")})
    return table[np.random.default_rng(seed).random(len(table)) < 0.5 + table["group"] / (2 * groups)], data


def test_the_mixture_density_is_as_written_down():
    model, x, y = bk.models.curve("mixture", log_x=True, log_y=True), np.array([0.5, 2, 9]), np.array([1.0, 3, 20])
    b0, b1, m1, s1, b2, m2, s2, pi, sigma = 0.3, 2, 0.1, 0.7, 0.6, 0.9, 0.5, 0.25, 0.4
    a = np.array([[[b0, b1, m1, np.log(s1), np.log(1.5), m2, np.log(s2), np.log(1 / 3), np.log(sigma)]]])
    s, d = 1 / (1 + np.exp((m1 - np.log(x)) / s1)), 1 - b2 * np.exp(-(((np.log(x) - m2) / s2) ** 2) / 2)
    exact = pi * stats.norm.pdf(np.log(y), b0 + b1 * s, sigma) + (1 - pi) * stats.norm.pdf(
        np.log(y), b0 + b1 * s * d, sigma
    )
    data = model._bind({"group": [0] * 3, "x": x, "y": y})
    at = Evaluator(model._graph, data).given({"a": a})
    np.testing.assert_allclose(scores(at)[0], np.log(exact / y))
    assert_engine_agrees(optimise(model._graph), data)


@pytest.mark.parametrize("shape", COEFFICIENTS)
@pytest.mark.slow
def test_groups_of_unequal_size_recover_their_truth(shape):
    table, truth = ragged(shape, groups=16)  # with fewer, tau is vague and the posteriors have long tails
    fit = quick_fit(bk.models.curve(shape), table, draws=150)
    assert list(fit.posterior["coefficient"].values) == list(COEFFICIENTS[shape])
    gaps = (fit.posterior["a"].mean(("chain", "draw")) - truth["a"]) / fit.posterior["a"].std(("chain", "draw"))
    assert abs(gaps).max() < 4
    assert fit.model._findings(fit)[0].ok
    assert [len(fit.plot().axes), len(fit.plot("curves", groups=[2, 5]).axes)] == [12, 2]


@pytest.mark.parametrize("seed", range(10))
def test_starts_are_in_the_right_mode_whatever_the_units(seed):
    table, truth = ragged("dip", 20, 300, seed)
    model, flip = bk.models.curve("dip"), (-1) ** seed
    a = model._tuning().start(model._bind(table.assign(x=1000 + 50 * table["x"], y=flip * 1e-3 * table["y"])))["a"]
    assert np.abs((a[:, 5] - 1000) / 50 - truth["a"][:, 5]).max() < 0.25  # the dip is about 0.55 wide
    assert np.abs(flip * 1e3 * a[:, 1] - truth["a"][:, 1]).max() < 0.5


@pytest.mark.slow
def test_a_group_in_a_wrong_mode_is_noticed(monkeypatch):
    model, data = bk.models.curve("dip", priors={"tau": bk.HalfNormal(3)}), bk.datasets.curves("dip", 4, 400, seed=1)
    wrong = data["a"].copy()
    wrong[2, 5] = 30  # a dip outside the data, where there is no gradient to bring it back
    monkeypatch.setattr(type(model), "_start", lambda *_: {"a": wrong, "mu": wrong.mean(0), "tau": wrong.std(0)})
    with pytest.warns(bk.BayeskitWarning, match="misses a pattern in the data of 2"):
        model.fit(data, "ep", tilted="laplace", seed=1, max_rounds=1)


@pytest.mark.filterwarnings("ignore:Left out")
def test_odd_tables():
    model = bk.models.curve("linear", "dose", "b0", "lab", log_y=True)
    table = pd.DataFrame({"lab": list("aab"), "dose": [1, 2, np.nan], "b0": [1.0, 2, 3]})
    with pytest.warns(bk.BayeskitWarning, match="not fitted"):
        assert quick_fit(model, table, missing="drop").predict({"lab": ["new"], "dose": [1]})["b0"].min() >= 0
    with pytest.raises(bk.DataError, match="'b0'.*below 0.*row 1"):
        model.fit(table.assign(dose=1, b0=[1, -1, 1]))
    with ignoring(DOUBTFUL_FIT):
        assert quick_fit(bk.models.curve("dip"), {"group": [1], "x": [0], "y": [0]}).posterior["a"].shape[2:] == (1, 8)


def test_centring_by_coefficient_keeps_the_posterior():
    model = bk.models.curve("linear")
    data = model._bind(bk.datasets.curves("linear", 6, 40, seed=1))
    graph = model._source(data).fast()
    completed = graph.completed(data)
    assert list(completed.values["centred"]) == [1, 1, 0]
    assert_engine_agrees(graph, completed)
    passed, plain = Layout(graph, completed), Layout(model._graph, data)
    points = np.random.default_rng(1).normal(0, 0.5, (4, passed.size))
    values = passed.constrain(points)[0]
    at = passed.evaluator.given(values)
    values = {name: at(graph[name].node) for name in ("mu", "tau", "a")}
    jacobian = 6 * np.log(values["tau"][:, 2])
    assert np.ptp(passed.log_density(points) - jacobian - plain.log_density(plain.unconstrain(values))) < 1e-8


def test_groups_that_share_one_line_are_not_centred():
    """Far from x = 0, the rows fix the intercept given the slope, but neither one alone."""
    (place, noise), model = evenly_spread(200, 2).T, bk.models.curve("linear")
    x = 10 + 10 * place
    data = model._bind({"x": x, "y": stats.norm.ppf(noise, 1 + x), "group": np.arange(200) // 20})
    assert not model._source(data).fast().completed(data).values["centred"].any()
