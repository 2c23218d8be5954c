"""Evidences, point nulls and model selection, against closed forms."""

import itertools

import numpy as np
import pytest
from helpers import DOUBTFUL_FIT, ignoring, normal_mean_model
from scipy import special, stats

import bayeskit as bk


def closed_forms():
    rng = np.random.default_rng(1)
    m = bk.Model()
    m.observe("y", bk.Binomial(37, m.param("theta", bk.Beta(1, 1))))
    yield m, {"y": [13]}, -np.log(38)

    m, x, y = bk.Model(), rng.normal(size=(30, 4)), rng.normal(size=30)
    sigma = bk.sqrt(m.param("variance", bk.InvGamma(3, 2)))
    m.observe("y", bk.Normal(m.data("x", shape=(m.rows, 4)) @ m.param("beta", bk.Normal(0, sigma), shape=4), sigma))
    yield m, {"x": x, "y": y}, stats.multivariate_t(shape=2 / 3 * (np.eye(30) + x @ x.T), df=6).logpdf(y)

    m, y = bk.Model(), [1, 1, 2, 3, 1]
    m.observe("y", bk.Categorical(m.param("p", bk.Dirichlet([1, 2, 3]))))
    yield m, {"y": y}, special.gammaln([4, 3, 4, 6]).sum() - special.gammaln([1, 2, 3, 11]).sum()

    m = bk.Model()  # with no data, any proper prior has an evidence of 1
    m.param("ordered", bk.Normal(0, 1), shape=3, ordered=True)
    m.param("cut", bk.Normal(0, 1), lower=1)
    m.param("correlation", bk.LKJCorr(2), shape=3)
    m.param("covariance", bk.InvWishart(8, np.eye(2)))
    yield m, {}, 0


@pytest.mark.parametrize(("model", "data", "exact"), list(closed_forms()))
def test_bridge_sampling(model, data, exact):
    found = bk.evidence(model.fit(data, seed=1, draws=3000, target_accept=0.95))
    assert abs(found.log - exact) < min(0.05, 4.5 * found.error)


def test_bayes_factors_and_what_is_refused():
    narrow, wide = (normal_mean_model(sd).fit({"y": [1.0]}, seed=1) for sd in (1, 10))
    exact = stats.norm.logpdf(1, 0, 2**0.5) - stats.norm.logpdf(1, 0, 101**0.5)
    assert bk.bayes_factor(narrow, wide).log == pytest.approx(exact, abs=0.05)
    with pytest.raises(bk.DataError, match="different outcomes"):
        bk.bayes_factor(narrow, wide.refit({"y": [2.0]}))
    with pytest.raises(bk.ModelError, match="true posterior draws"):
        bk.evidence(narrow.refit(method="laplace"))
    m = bk.Model()
    m.observe("y", bk.Normal(m.param("mu", bk.Flat()), 1))
    for test in (bk.evidence, lambda fit: bk.point_null(fit, "mu")):
        with pytest.raises(bk.ModelError, match="'mu' is improper"):
            test(m.fit({"y": [1.0]}, seed=1))


@pytest.mark.parametrize(("n", "published"), [(5, 0.331), (10, 0.367), (50, 0.521), (100, 0.600), (1000, 0.823)])
def test_the_point_null_table(n, published):
    test = bk.point_null(normal_mean_model(1).fit({"y": np.full(n, 1.96 / n**0.5)}, seed=1), "mu")
    assert test.probability == pytest.approx(published, abs=0.0005 + 4.5 * test.bayes_factor.error / 4)
    assert test.bayes_factor.error < 0.005


def test_a_point_null_inside_a_bounded_vector():
    m = bk.Model()
    m.observe("y", bk.Binomial(37, m.param("theta", bk.Beta(2, 3), shape=2)))
    found = bk.point_null(m.fit({"y": [3, 13]}, seed=1), "theta[1]", 0.5).bayes_factor
    assert found.log == pytest.approx(
        stats.beta.logpdf(0.5, 15, 27) - stats.beta.logpdf(0.5, 2, 3), abs=4.5 * found.error
    )


def test_enumeration_equals_brute_force():
    rng = np.random.default_rng(1)
    x = rng.normal(2, 3, (25, 3))
    y = rng.normal(0.2 * x[:, 0] + 5)
    fit = bk.selection("y ~ a + b + c", g=9).fit(dict(zip("abcy", [*x.T, y], strict=True)), seed=1)
    contrasts, subsets = (
        np.linalg.svd(np.ones((1, 25)))[2][1:],
        np.array(list(itertools.product([False, True], repeat=3))),
    )
    logs, slopes = [], np.zeros((8, 3))
    for k, chosen in enumerate(subsets):  # a flat intercept leaves the contrasts, which are multivariate t
        z = contrasts @ x[:, chosen]
        logs.append(
            stats.multivariate_t(shape=y.var() * (np.eye(24) + 9 * z @ np.linalg.pinv(z)), df=1).logpdf(contrasts @ y)
        )
        slopes[k, chosen] = 0.9 * np.linalg.pinv(z) @ contrasts @ y
    np.testing.assert_allclose(fit.inclusion(), special.softmax(logs) @ subsets)
    assert fit.models().iloc[0] == pytest.approx(special.softmax(logs).max())
    table = fit.summary("coef").iloc[1:]
    assert (abs(table["mean"] - special.softmax(logs) @ slopes) < 4.5 * table["sd"] / 4000**0.5).all()


@pytest.mark.slow
def test_gibbs_matches_enumeration_on_the_diabetes_data(reference, tmp_path):
    table = bk.read_table(reference / "textbook" / "diabetes.csv")
    names = [name for name in table if name.startswith("X.")]
    model = bk.selection("y ~ " + " + ".join(names[:10]))
    with ignoring(DOUBTFUL_FIT):
        exact, gibbs = model.fit(table, seed=1), model.fit(table, "gibbs", seed=1, draws=3000)
        everything = bk.selection("y ~ " + " + ".join(names)).fit(table, seed=1, chains=2, draws=2000)
    size = gibbs.summary("coef")["ess_bulk"].to_numpy()[1:]
    assert (
        abs(gibbs.inclusion() - exact.inclusion())
        <= 4.5 * np.sqrt(exact.inclusion() * (1 - exact.inclusion()) / size) + 1e-9
    ).all()
    assert len(everything.inclusion()) == 64
    assert everything.inclusion()[["X.bmi", "X.ltg"]].min() > 0.99
    back = bk.load(exact.save(tmp_path / "fit.nc"))
    assert back.predict(table)["y"].mean().item() == pytest.approx(table["y"].mean(), abs=0.5)
    assert "X.bmi + X.map" in back.report(tmp_path / "report.html").read_text()
