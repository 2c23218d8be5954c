"""Lags, scans, and outcomes that depend on their own past."""

import numpy as np
import pytest
from helpers import assert_calibrated, assert_posterior, assert_programs_agree, quick_fit
from scipy import signal, stats

import bayeskit as bk
from bayeskit.language.evaluate import Evaluator

Y, G = np.array([0.3, 1.5, -0.4, 0.8, 2.0, 1.1]), list("abaabb")


def value_of(model, data, name, **draws):
    at = Evaluator(model._graph, model._bind(data)).given({k: np.array([v], float) for k, v in draws.items()})
    return at(model._graph[name].node)[0]


def arma():
    m = bk.Model()
    y = m.data("y")
    phi, theta = (m.param(name, bk.Uniform(-0.9, 0.9)) for name in ("phi", "theta"))
    mean = bk.scan(lambda expected, last: phi * last + theta * (last - expected), 0, bk.lag(y))
    m.observe("y", bk.Normal(m.define("mean", mean), m.param("sigma", bk.LogNormal(0, 0.3))))
    return m


def garch():
    m = bk.Model()
    y, a, b = m.data("y"), m.param("a", bk.Uniform(0, 0.4)), m.param("b", bk.Uniform(0, 0.5))
    variance = bk.scan(lambda before, last: 1 + a * last**2 + b * before, 1, bk.lag(y))
    m.observe("y", bk.Normal(0, bk.sqrt(m.define("variance", variance))))
    return m


def panel():
    m = bk.Model()
    y, g, phi = m.data("y"), m.factor("g"), m.param("phi", bk.Uniform(0, 0.9))
    level = bk.scan(lambda before, last: 0.5 * before + last, phi, bk.lag(y, by=g, fill=1), by=g)
    m.observe("y", bk.Normal(m.define("mean", phi * level + bk.lag(y, 2, by=g)), 1))
    return m


def two_outcomes():
    m = bk.Model()
    y, x, phi = m.data("y"), m.data("x"), m.param("phi", bk.Uniform(0, 0.9))
    m.observe("y", bk.Normal(phi * bk.lag(x), 1))
    m.observe("x", bk.Normal(phi * y + 0.1 * bk.cumulative_sum(bk.lag(x)), 1))
    return m


def holt():
    m = bk.Model()
    y, rate = m.data("y"), m.param("rate", bk.Beta(2, 2))
    level, trend = bk.scan(lambda s, last: (rate * last + (1 - rate) * (s[0] + s[1]), s[1]), (0, 0.5), bk.lag(y))
    m.observe("y", bk.Normal(level + trend, 1))
    return m


def several_states():
    m = bk.Model()
    shocks, rate = m.param("shocks", bk.Normal(0, 1), shape=m.rows), m.param("rate", bk.Beta(2, 2))
    level, slope = bk.scan(lambda state, shock: (state[0] + state[1], rate * state[1] + shock), (0, rate), shocks)
    pair = bk.scan(lambda before, row: rate * before + row, [1, rate], bk.stack([level, slope]))
    m.observe("y", bk.Normal(m.define("level", level) + pair[:, 1] + bk.lag(shocks, 2, fill=rate), 1))
    m.potential("smooth", -((shocks[1:] - shocks[:-1]) ** 2) / 8)
    m.define("last", shocks[-1] + bk.sum(bk.concatenate([0, shocks[-3:], slope[:2]])))
    return m


@pytest.mark.parametrize("model", [arma, garch, panel, two_outcomes, several_states, holt])
def test_stan_agrees(model, engine):
    assert_programs_agree(model(), {"y": Y, "x": Y[::-1], "g": G}, engine)


def test_an_arma_mean_is_scipys_filter():
    errors = signal.lfilter([1, -0.5], [1, 0.3], Y)
    np.testing.assert_allclose(value_of(arma(), {"y": Y}, "mean", phi=0.5, theta=0.3), Y - errors)


def test_each_level_is_a_series_of_its_own():
    mean = value_of(panel(), {"y": Y, "g": G}, "mean", phi=0.5)
    for rows in ([0, 2, 3], [1, 4, 5]):
        level = signal.lfilter([1], [1, -0.5], [1.25, *Y[rows[:2]]])
        np.testing.assert_allclose(mean[rows], 0.5 * level + [0, 0, Y[rows[0]]])


def test_an_arma_simulates_with_its_autocorrelation():
    y = arma().simulate(20_000, seed=1, parameters={"phi": 0.5, "theta": 0.3, "sigma": 1})["y"]
    errors = signal.lfilter([1, -0.5], [1, 0.3], y)
    assert stats.kstest(errors, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(errors[1:], errors[:-1])[0, 1]) < 4.5 / np.sqrt(len(y))


def test_two_outcomes_are_simulated_in_step():
    drawn = two_outcomes().simulate(60, seed=1, parameters={"phi": 0.5})
    y, x = drawn["y"], drawn["x"]
    errors = np.concatenate([y[1:] - 0.5 * x[:-1], x[1:] - 0.5 * y[1:] - 0.1 * np.cumsum(x[:-1])])
    assert stats.kstest(errors, "norm").pvalue > 1e-3


def test_a_forecast_runs_on_from_the_data_and_loo_looks_one_step_ahead(tmp_path):
    model = arma()
    y = model.simulate(60, seed=2)["y"]
    fit = bk.load(quick_fit(model, {"y": y}, draws=1000).save(tmp_path / "fit.nc"))
    phi, theta, sigma, mean = (fit.posterior[name].values for name in ("phi", "theta", "sigma", "mean"))
    first, second = np.moveaxis(fit.predict({"step": [1, 2]}, seed=1)["y"].values, 2, 0)
    error = first - phi * y[-1] - theta * (y[-1] - mean[..., -1])
    for standard in (error / sigma, (second - phi * first - theta * error) / sigma):
        assert stats.kstest(standard.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], stats.norm.logpdf(y, mean, sigma[..., None]))
    ahead = (fit.predict(seed=1)["y"].values - mean) / sigma[..., None]
    assert stats.kstest(ahead.ravel(), "norm").pvalue > 1e-3


def test_a_missing_step_of_an_autoregression_is_imputed_from_both_sides():
    m = bk.Model()
    m.observe("y", bk.Normal(0.8 * bk.lag(m.data("y")), 1))
    data = {"y": [1, np.nan, 3]}
    with pytest.raises(bk.DataError, match='steps in time.*missing="impute"'):
        m.fit(data, missing="drop")
    fit = m.fit(data, missing="impute", seed=1)
    assert_posterior(fit.summary().loc["y_missing[1]"], 0.8 * 4 / 1.64, 1.64**-0.5)
    assert stats.kstest(fit.predict({"step": [1]}, seed=1)["y"].values.ravel() - 2.4, "norm").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("model", [arma, garch])
def test_they_are_calibrated(model):
    assert_calibrated(model(), 40, 100, chains=1, draws=400, warmup=200)


@pytest.mark.parametrize(
    "use", [lambda y: y, bk.mean, lambda y: bk.lag(y, fill=y[0]), lambda y: bk.lag(y - bk.mean(y))]
)
def test_an_outcome_cannot_use_its_present_or_future(use):
    m = bk.Model()
    with pytest.raises(bk.ModelError, match="only its past"):
        m.observe("y", bk.Normal(use(m.data("y")), 1))


def test_a_step_that_takes_a_whole_column_is_refused():
    x = bk.Model().data("x")
    with pytest.raises(bk.ModelError, match="Pass whatever varies by row as an input"):
        bk.scan(lambda before: before + x, 0)


def test_an_ode_keeps_the_users_names():
    m = bk.Model()
    rate = m.param("rate", bk.LogNormal(0, 0.3))

    def decay(time, amount):
        return [-rate * amount]

    m.observe("y", bk.Normal(bk.ode(decay, [2], m.data("t"))[:, 0], 1))
    code = m.stan_code()
    assert "vector decay_derivatives(real time, vector state, real rate)" in code
    assert "return [-rate * amount]';" in code


def test_several_states_are_simulated_from_the_outcomes_past():
    y = holt().simulate(500, seed=1, parameters={"rate": 0.4})["y"]
    level = signal.lfilter([1], [1, -0.6], 0.4 * np.append(0, y[:-1]) + 0.3)
    assert stats.kstest(y - level - 0.5, "norm").pvalue > 1e-3
