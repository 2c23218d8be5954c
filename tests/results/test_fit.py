"""Fits against closed forms, on both engines."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import SCHOOLS, assert_posterior, normal_mean_model, quick_fit, schools_model
from scipy import stats

import bayeskit as bk
from bayeskit.inference import metric
from bayeskit.results import kde, summary
from bayeskit.results.arviz_adapter import arviz
from bayeskit.results.loo import cross_validate


def test_conjugate_posteriors(engine):
    """Four independent models in one program, to share its build."""
    rng = np.random.default_rng(1)
    m = bk.Model()
    m.observe("k", bk.Binomial(37, m.param("p", bk.Beta(1, 1))), shape=())
    m.observe("category", bk.Categorical(m.param("shares", bk.Dirichlet([1, 2, 3]))))
    m.param("sorted", bk.Normal(0, 1), shape=2, ordered=True)
    m.param("R", bk.LKJCorr(2), shape=3)
    X = np.column_stack([np.ones(30), rng.normal(2000, 5, 30)])  # far from centred, on purpose
    b = m.param("b", bk.Normal(0, 1000), shape=2)
    m.observe("y", bk.Normal(m.data("X", shape=(m.rows, 2)) @ b, 2))
    y = X @ [-950, 0.5] + rng.normal(0, 2, 30)
    fit = m.fit({"k": 13, "category": [1, 2, 3] * 10, "X": X, "y": y}, engine=engine, seed=1, target_accept=0.9)
    table = fit.summary()
    assert fit.engine == engine
    assert_posterior(table.loc["p"], stats.beta(14, 25).mean(), stats.beta(14, 25).std())
    assert_posterior(table.loc["shares[2]"], stats.beta(13, 23).mean(), stats.beta(13, 23).std())
    assert_posterior(table.loc["sorted[1]"], 1 / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi))
    assert_posterior(table.loc["R[0, 2]"], 0, 2 * stats.beta(2.5, 2.5).std())
    covariance = np.linalg.inv(X.T @ X / 4 + np.eye(2) / 1e6)
    for i, mean in enumerate(covariance @ X.T @ y / 4):
        assert_posterior(table.loc[f"b[{i}]"], mean, np.sqrt(covariance[i, i]))
    assert fit.idata.sample_stats["n_steps"].mean() < 16  # a diagonal metric would need hundreds


def test_same_seed_same_draws(engine, capsys):
    first, again, other = (
        quick_fit(normal_mean_model(), {"y": [1, 2]}, engine=engine, seed=seed, progress=progress)
        for seed, progress in ((5, False), (5, True), (6, None))
    )
    assert first.posterior.equals(again.posterior)
    assert not first.posterior.equals(other.posterior)
    output = capsys.readouterr()
    assert "500/500" in output.err
    assert not output.out


def test_a_fresh_seed_is_recorded():
    fit = quick_fit(normal_mean_model(), {"y": [1]}, seed=None)
    assert fit.posterior.equals(quick_fit(normal_mean_model(), {"y": [1]}, seed=fit.seed).posterior)


@pytest.mark.parametrize("options", [{"warmup": 0}, {"warmup": 45}, {"chains": 1}, {"draws": 1}])
def test_edge_settings_run(engine, options):
    fit = quick_fit(normal_mean_model(), {"y": [1]}, engine=engine, **options)
    assert fit.posterior["mu"].shape == (options.get("chains", 2), options.get("draws", 100))
    assert np.isfinite(fit.summary()["mean"]).all()


def test_a_funnel_draws_a_plain_warning():
    m = bk.Model()
    effect = m.param("effect", bk.Normal(0, m.param("tau", bk.HalfCauchy(5))), shape=m.rows)
    m.observe("y", bk.Normal(effect, 15))
    with pytest.warns(bk.BayeskitWarning, match="(?s)divergent.*target_accept.*effective sample size"):
        fit = m.fit({"y": [28, 8, -3, 7, -1, 1, 18, 12]}, seed=1, target_accept=0.7, passes=False)
    assert not fit.diagnose().ok


@pytest.mark.parametrize(("target_accept", "is_advised"), [(None, True), (0.95, True), (0.99, False)])
def test_smaller_steps_are_advised_only_while_there_is_room_for_them(target_accept, is_advised):
    m = bk.Model()
    x = m.param("x", bk.Normal(0, 1))
    m.observe("y", bk.Normal(bk.where(x > 0, 1000, 0), 1))  # a wall, at which steps of any size diverge
    fit = quick_fit(m, {"y": [0.0]}, target_accept=target_accept)
    (divergences,) = (problem for problem in fit.diagnose().problems if problem.check == "divergences")
    assert ("target_accept=0.99" in divergences.remedy) == is_advised


def test_an_infinite_density_is_blamed_on_the_model():
    m = bk.Model()
    x = m.param("x", bk.Normal(0, 1), start=0)
    m.potential("spike", bk.exp(bk.where(x > 1, 1000, 0)))
    with pytest.raises(bk.ModelError, match="density is infinite"):
        quick_fit(m, {}, warmup=0)


def test_starting_at_a_mode_does_not_hide_another():
    m = bk.Model()
    m.observe("y", bk.Normal(m.param("x", bk.Normal(0, 3)) ** 2, 0.1))
    with pytest.warns(bk.BayeskitWarning, match="chains disagree"):
        m.fit({"y": [4.0]}, seed=1, chains=8)


def test_an_impossible_start_names_the_term():
    m = bk.Model()
    m.observe("y", bk.Normal(bk.sqrt(-m.param("s", bk.HalfNormal(1)) * m.data("x")), 1))
    with pytest.raises(bk.ModelError, match="'y' is not finite at row 1"):
        m.fit({"x": [-1, 1], "y": [0, 0]})


def test_metric_is_exact_for_a_normal_and_dense_only_when_it_pays():
    rng = np.random.default_rng(0)
    for correlation, rank in ((0.99, 2), (0, 1)):
        covariance = np.array([[1, correlation], [correlation, 1]]) * np.outer([1e-3, 50], [1e-3, 50])
        points = rng.multivariate_normal([0, 0], covariance, (4, 30))
        found = metric.estimate(points, -points @ np.linalg.inv(covariance), np.ones(2), work=1e4)
        np.testing.assert_allclose(found, covariance if rank == 2 else np.diag(covariance), rtol=0.02)


def test_summary_and_idata_agree_with_arviz(schools_fit):
    az, table = arviz(), schools_fit.summary()
    assert list(table.columns) == ["mean", "sd", "5%", "95%", "ess_bulk", "ess_tail", "r_hat"]
    assert list(table.index[:3]) == ["mu", "tau", "a[S01]"]
    assert len(az.summary(schools_fit.idata)) == len(table)
    assert table.loc["tau", "ess_bulk"] == pytest.approx(float(az.ess(schools_fit.idata)["tau"]), rel=0.01)
    assert table.loc["tau", "r_hat"] == pytest.approx(float(az.rhat(schools_fit.idata)["tau"]), abs=1e-4)
    theirs = az.loo(schools_fit.idata)
    assert schools_fit.loo().elpd == pytest.approx(
        theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd, abs=0.05
    )


def test_loo_matches_exact_leave_one_out():
    y = np.random.default_rng(1).normal(1, 1, 25)
    loo = normal_mean_model().fit({"y": y}, seed=1).loo()
    variance = 1 / (len(y) - 1 + 1 / 100)
    exact = stats.norm.logpdf(y, (y.sum() - y) * variance, np.sqrt(1 + variance))
    # Each term's Monte Carlo error is about |residual| * posterior sd / sqrt(ESS), with ESS above 1,000.
    assert (np.abs(loo.elpd_i - exact) < 4.5 * (np.abs(y - y.mean()) + 0.2) * 0.2 / np.sqrt(1000)).all()


def test_loo_names_an_outlier():
    with pytest.warns(bk.BayeskitWarning, match=r"Pareto k is above 0.7 for \d of 4 observations \(3"):
        normal_mean_model().fit({"y": [0, 0.1, -0.1, 15]}, seed=1).loo()


def test_prediction_for_old_and_new_levels(schools_fit):
    new = pd.DataFrame({"school": ["S02", "new", "new", "other"], "ses": [1.0, 0, 0, 0]})
    with pytest.warns(bk.BayeskitWarning, match="not fitted"):
        score = schools_fit.predict(new, seed=1)["score"].values.reshape(-1, 4)
    p = schools_fit.posterior
    noise = (score[:, 0] - (p["a"].sel(school="S02") + p["b"]).values.ravel()) / p["sigma"].values.ravel()
    assert stats.kstest(noise, "norm").pvalue > 1e-3
    covariance, error = np.cov(score[:, 1:].T - p["mu"].values.ravel()), 4.5 * score[:, 1].var() / np.sqrt(4000)
    assert covariance[0, 1] == pytest.approx(float((p["tau"] ** 2).mean()), abs=error)
    assert covariance[0, 2] == pytest.approx(0, abs=error)


def test_prediction_keeps_training_summaries():
    m = bk.Model()
    x = m.data("x")
    m.observe("y", bk.Normal(m.param("b", bk.Normal(0, 1)) * m.define("z", x - bk.mean(x)), 1))
    fit = quick_fit(m, {"x": [1, 2, 3], "y": [0, 1, 2]})
    np.testing.assert_allclose(fit.predict({"x": [10]})["z"], 8)


def test_draws_that_would_not_fit_in_memory_are_refused():
    with pytest.raises(bk.ModelError, match="GiB of memory"):
        schools_model().fit(SCHOOLS, draws=10**8)


def test_prediction_keeps_sums_over_levels_and_uses_known_outcomes():
    m = bk.Model()
    g, x = m.factor("g"), m.observe("x", bk.Normal(0, 1))
    a = m.param("a", bk.Normal(0, 1), by=g)
    m.observe("y", bk.Normal(m.define("effect", (a - bk.mean(a))[g]) + x, 1e-6))
    fit = quick_fit(m, {"g": ["a", "b"], "x": [0, 0], "y": [1, -1]})
    with pytest.warns(bk.BayeskitWarning, match="not fitted"):
        new = fit.predict({"g": ["a", "new"], "x": [20, np.nan]})
    np.testing.assert_allclose(new["effect"][..., 0], fit.posterior["effect"][..., 0])
    np.testing.assert_allclose((new["y"] - new["effect"])[..., 0], 20, atol=1e-4)
    np.testing.assert_allclose((new["y"] - new["effect"])[..., 1], new["x"][..., 1], atol=1e-4)


def test_a_rare_sticky_indicator_has_a_low_effective_size():
    """A two-state chain that leaves its states with chances a and b has ESS n (a + b) / (2 - a - b)."""
    rng, a, b, draws = np.random.default_rng(1), 0.003, 0.1, np.zeros((4, 20_000))
    for t in range(1, draws.shape[1]):
        draws[:, t] = np.where(draws[:, t - 1], rng.random(4) > b, rng.random(4) < a)
    row = summary.measures(xr.DataArray(draws, dims=("chain", "draw"), name="on")).loc["on"]
    assert row["ess_bulk"] == pytest.approx(draws.size * (a + b) / (2 - a - b), rel=4.5 / np.sqrt(draws.size * a))
    stuck = xr.DataArray(np.repeat([[0.0], [1.0]], 100, axis=1), dims=("chain", "draw"), name="on")
    assert summary.measures(stuck).loc["on", "r_hat"] > 2


def test_loo_with_bounded_weights_and_with_failed_ones():
    values = np.random.default_rng(1).normal(0, 0.3, (2, 100, 3))
    values[:, :, 0], values[0, 0, 1] = np.maximum(values[:, :, 0], 0), np.nan
    loo = cross_validate(xr.DataArray(values, {"row": range(3)}, ("chain", "draw", "row")), 1.0, None)
    assert list(loo.pareto_k[:2]) == [0, np.inf]
    assert loo.elpd_i[0] == pytest.approx(-np.log(np.exp(-values[:, :, 0]).mean()))
    assert loo.good_k == 0.57
    assert not loo.finding.ok


def test_a_summary_of_single_elements(schools_fit):
    assert schools_fit.summary(["a[S03]", "mu"]).equals(schools_fit.summary().loc[["a[S03]", "mu"]])
    with pytest.raises(bk.ModelError, match=r"Did you mean 'a\[S03\]'"):
        schools_fit.summary("a[s03]")


def test_few_draws_do_not_shatter_a_region():
    regions = [kde.highest_region(np.random.default_rng(seed).normal(size=80), None, 0.9) for seed in range(20)]
    assert max(map(len, regions)) <= 2
