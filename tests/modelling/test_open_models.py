"""Adding to a model: potentials, further sources, further outcomes on the library's models, and the prior alone."""

import library
import numpy as np
import pandas as pd
import pytest
from helpers import (
    HIGH_PARETO_K,
    SCHOOLS,
    assert_calibrated,
    assert_posterior,
    assert_programs_agree,
    ignoring,
    normal_mean_model,
    quick_fit,
)
from scipy import special, stats

import bayeskit as bk


def with_potential():
    m = normal_mean_model(prior_sd=1)
    m.potential("nearly two", -0.5 * (m["mu"] - 2) ** 2)
    return m


def test_a_potential_is_part_of_the_prior_and_never_data(engine):
    fit = with_potential().fit({"y": [0, 1]}, seed=1, engine=engine)
    assert_posterior(fit.summary().loc["mu"], 3 / 4, 1 / 2)
    mu = fit.posterior["mu"].values[..., None]
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], stats.norm.logpdf([0, 1], mu))


def test_a_potential_is_followed_by_the_prior_and_by_simulation():
    model = with_potential()
    assert_posterior(model.fit({"y": [50]}, prior_only=True, seed=1).summary().loc["mu"], 1, 0.5**0.5)
    drawn = [model.simulate(1, seed)["mu"] for seed in range(200)]
    assert stats.kstest(drawn, stats.norm(1, 0.5**0.5).cdf).pvalue > 1e-3


def test_the_prior_alone_needs_no_outcome_and_has_no_loo(tmp_path):
    m = bk.Model()
    m.observe("y", bk.Normal(m.param("b", bk.Normal(1, 2)) * m.data("x"), 1))
    fit = bk.load(m.fit({"x": [3, 1]}, prior_only=True, seed=1).save(tmp_path / "fit.nc"))
    assert_posterior(fit.summary().loc["b"], 1, 2)
    standard = fit.predict(seed=1)["y"].values[..., 0] - 3 * fit.posterior["b"].values
    assert stats.kstest(standard.ravel(), "norm").pvalue > 1e-3
    assert "could not be drawn" not in fit.report(tmp_path / "report.html").read_text()
    with pytest.raises(bk.ModelError, match="prior"):
        fit.loo()


@pytest.mark.parametrize("case", library.WITH_STAN)
def test_each_library_model_has_a_prior_alone(case):
    fit = quick_fit(*case(), prior_only=True, draws=50, max_depth=6)
    assert all(np.isfinite(values).all() for values in fit.posterior.values())
    assert "log_likelihood" not in fit.idata


def two_sources():
    m = bk.Model()
    mu = m.param("mu", bk.Normal(0, 1))
    m.observe("y", bk.Normal(mu, 1))
    m.observe("z", bk.Normal(mu * m.data("x"), 1))
    m.observe("published", bk.Normal(mu, 0.5))
    return m, [pd.DataFrame({"y": [1, 2, 3]}), {"x": [2, 1], "z": [1, 4]}, {"published": 0.25}]


def test_each_source_has_its_own_rows(tmp_path, engine):
    model, sources = two_sources()
    fit = bk.load(model.fit(sources, seed=1).save(tmp_path / "fit.nc"))
    precision = 1 + 3 + 5 + 4
    assert_posterior(fit.summary().loc["mu"], (6 + 6 + 1) / precision, precision**-0.5)
    assert {name: values.shape[2] for name, values in fit.predict().items()} == {"y": 3, "z": 2, "published": 1}
    assert fit.idata["log_likelihood"]["log_lik"].shape[2] == 6
    assert_programs_agree(model, sources, engine)
    exported = bk.from_stan(model.export(tmp_path / "export", sources)).fit(seed=1)
    assert_posterior(exported.summary().loc["mu"], 1, precision**-0.5)


@pytest.mark.slow
def test_several_sources_are_predicted_simulated_and_calibrated():
    model, sources = two_sources()
    new = [{"step": [1, 2, 3, 4]}, {"x": [100]}, {"published": 0}]
    fit = model.fit(sources, seed=1)
    predicted = fit.predict(new, seed=1)
    assert predicted["y"].shape[2] == 4
    assert (
        stats.kstest((predicted["z"].values[..., 0] - 100 * fit.posterior["mu"].values).ravel(), "norm").pvalue > 1e-3
    )
    drawn = model.simulate(sources, seed=1)
    assert [len(drawn[name]) for name in ("y", "z", "published")] == [3, 2, 1]
    assert quick_fit(model, drawn).predict()["z"].shape[2] == 2
    assert_calibrated(model, sources, 20, chains=1, draws=200, warmup=150)


def test_mistakes_with_sources():
    model, (first, second, third) = two_sources()
    with pytest.raises(bk.DataError, match="no one source has them all"):
        model.fit([first, {"x": [1, 2]}, {"z": [1, 2]}, third])
    with pytest.raises(bk.DataError, match="reads nothing from source 4"):
        model.fit([first, second, third, {"other": [1]}])
    with pytest.raises(bk.DataError, match="Sources 1.* 2 each have 'y'"):
        model.fit([first, {"y": [1]}, second, third])


def test_another_probe_joins_the_supernovae(tmp_path):
    model, table = library.supernova()
    model.observe("clusters", bk.Normal(model["Omega_m"], 0.001))
    fit = bk.load(model.fit([table, {"clusters": 0.25}], seed=1).save(tmp_path / "fit.nc"))
    assert_posterior(fit.summary().loc["Omega_m"], 0.25, 0.001)
    assert fit.plot("hubble").axes
    drawn = model.simulate([table, {"clusters": 0}], seed=1, parameters={"Omega_m": 0.4})
    assert quick_fit(model, drawn).posterior["Omega_m"].mean() == pytest.approx(0.4, abs=0.005)


def test_another_column_joins_a_regression():
    table = bk.read_table(SCHOOLS).assign(spread=np.log(3))
    model = bk.regression("score ~ ses + (1 | school)")
    model.observe("spread", bk.Normal(bk.log(model["sd_school"]), 0.01))
    model.define("share", model["sd_school"] ** 2 / (model["sd_school"] ** 2 + model["sigma"] ** 2))
    fit = quick_fit(model, table, draws=500)
    assert_posterior(fit.summary().loc["sd_school"], 3, 0.03 / np.sqrt(len(table)))
    assert set(fit.predict(table.head(2).drop(columns=["score", "spread"]))) == {"score", "spread"}
    drawn = model.simulate(table, seed=1)
    assert drawn["spread"].mean() == pytest.approx(np.log(drawn["sd_school"]), abs=0.045 / np.sqrt(len(table)))
    with pytest.raises(bk.ModelError, match="sd_school"):
        model["sd_schol"]


@pytest.mark.parametrize("case", library.WITH_STAN)
def test_each_library_model_takes_another_source(case):
    model, data = case()
    extra = model.param("extra", bk.Normal(0, 1))
    model.observe("reading", bk.Normal(extra, 1))
    fit = quick_fit(model, [data, {"reading": [1, 2, 3]}], draws=200)
    assert_posterior(fit.summary().loc["extra"], 1.5, 0.5)


def test_a_list_is_indexed_by_a_column(engine):
    m = bk.Model()
    a, b = m.param("a", bk.Normal(0, 1)), m.param("b", bk.Normal(0, 1))
    m.observe("y", bk.Normal(bk.stack([a, b])[m.data("k")], 1))
    data = {"k": [0, 1, 1, 1], "y": [2, 1, 2, 3]}
    assert_programs_agree(m, data, engine)
    assert_posterior(m.fit(data, seed=1).summary().loc["b"], 1.5, 0.5)


def test_a_hand_written_series_takes_the_rows_and_not_the_length_of_its_coefficients():
    code = """real ar_lpdf(vector y, vector phi) {
      return normal_lpdf(y[3:] | phi[1] * y[2:(rows(y) - 1)] + phi[2] * y[1:(rows(y) - 2)], 1);
    }"""
    m, y = bk.Model(), np.random.default_rng(1).normal(size=30)
    m.observe("y", bk.distribution("ar", code)(m.param("phi", bk.Normal(0, 1), shape=2)))
    past = np.column_stack([y[1:-1], y[:-2]])
    covariance = np.linalg.inv(past.T @ past + np.eye(2))
    row = m.fit({"y": y}, seed=1).summary().loc["phi[1]"]
    assert_posterior(row, (covariance @ past.T @ y[2:])[1], covariance[1, 1] ** 0.5)


def softmax_regression(m):
    design, kind = m.data("X", shape=(m.rows, 2)), m.dim("kind", 3)
    m.observe("y", bk.Categorical(bk.softmax(design @ m.param("B", bk.Normal(0, 1), shape=(2, kind)))))
    return {"X": np.random.default_rng(1).normal(size=(5, 2)), "y": [1, 3, 2, 2, 1]}


def cutpoints_by_group(m):
    g = m.factor("g")
    m.observe("y", bk.OrderedLogistic(0, m.param("c", bk.Normal(0, 2), by=g, shape=2, ordered=True)[g]))
    return {"g": list("ababa"), "y": [1, 3, 2, 2, 1]}


def count_vectors(m):
    shares, n = m.param("shares", bk.Dirichlet([2, 2, 2])), m.data("n")
    m.observe("y", bk.Multinomial(n, shares))
    m.observe("z", bk.DirichletMultinomial(n, m.param("size", bk.Gamma(5, 1)) * shares))
    return {"n": [3, 5], "y": [[1, 0, 2], [2, 2, 1]], "z": [[3, 0, 0], [0, 4, 1]]}


def scatter_matrix(m):
    m.observe("y", bk.Wishart(6, m.param("Sigma", bk.Wishart(4, np.eye(2)))))
    return {"y": [[5, 1], [1, 3]]}


def probit_of_a_share(m):
    m.observe("y", bk.Normal(m.define("score", bk.inv_Phi(m.param("p", bk.Beta(2, 2)))), 1))
    return {"y": [0.3, 1]}


def areas(m):
    area, edge = m.factor("area"), m.dim("edge")
    ends = [m.factor(name, levels=area, shape=edge) for name in ("from", "to")]
    effect = m.param("effect", bk.ICAR(*ends, m.param("sigma", bk.LogNormal(0, 0.3))), by=area)
    m.observe("y", bk.Poisson(bk.exp(effect[area])))
    return {"area": list("abcd"), "y": [1, 0, 4, 2], "from": list("abc"), "to": list("bcd")}


@pytest.mark.parametrize(
    "declare", [softmax_regression, cutpoints_by_group, count_vectors, scatter_matrix, probit_of_a_share, areas]
)
def test_a_model_goes_the_whole_way(declare, engine, tmp_path):
    data = declare(m := bk.Model())
    assert_programs_agree(m, data, engine)
    fit = bk.load(quick_fit(m, m.simulate(data, seed=1), draws=300).save(tmp_path / "fit.nc"))
    assert "The draws follow the model as declared" in repr(fit.diagnose())
    assert fit.predict(data)["y"].shape[2:] == np.shape(data["y"])
    with ignoring(HIGH_PARETO_K):
        assert np.isfinite(fit.loo().elpd)
    if declare is probit_of_a_share:
        np.testing.assert_allclose(special.ndtr(fit.posterior["score"]), fit.posterior["p"])


def test_a_label_that_only_the_data_know_is_an_index(tmp_path):
    model, table = bk.regression("score ~ ses + (1 | school)"), bk.read_table(SCHOOLS)
    model.observe("published", bk.Normal(model["coef"]["ses"], 0.01))
    model.define("gap", model["effect_school"]["S03"] - model["effect_school"]["S01"])
    sources = [table, {"published": 4}]
    assert_programs_agree(model, sources)
    fit = bk.load(quick_fit(model, sources, draws=500).save(tmp_path / "fit.nc"))
    assert_posterior(fit.summary().loc["coef[ses]"], 4, 0.01)
    effects = fit.posterior["effect_school"]
    np.testing.assert_allclose(fit.posterior["gap"], effects.sel(school="S03") - effects.sel(school="S01"))
    assert 'Normal(coef["ses"], 0.01)' in (model.export(tmp_path / "export", sources) / "README.md").read_text()
    model.define("typo", model["coef"]["sex"])
    with pytest.raises(bk.DataError, match="'sex'.*not a label.*'ses'"):
        model.fit(sources)
