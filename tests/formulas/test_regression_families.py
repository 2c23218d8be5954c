"""Each family of a regression, against a likelihood written with SciPy alone."""

import numpy as np
import pytest
from family_cases import (
    CASES,
    each_case,
    log_density,
)
from helpers import DOUBTFUL_FIT, HIGH_PARETO_K, assert_programs_agree, declared_scores, ignoring
from scipy import optimize, stats
from scipy.special import log_softmax

import bayeskit as bk
from bayeskit.formulas.families import FAMILIES
from bayeskit.inference.posterior import Posterior
from bayeskit.inference.starts import in_sampled_coordinates


def assert_alike(first, second):
    """Two samples, by a Kolmogorov-Smirnov test at 0.1%."""
    assert stats.ks_2samp(np.ravel(first), np.ravel(second), method="asymp").pvalue > 1e-3


def test_every_family_is_covered():
    assert {case.family for case in CASES} | {"cox"} == set(FAMILIES)


@each_case
def test_its_density_and_its_simulations_are_scipys(case):
    (table, y), model = case.data(2000 if case.record.kind != "columns" else 300), case.model()
    expected = log_density(case.at(table["x"].to_numpy(), **case.truth), y)
    np.testing.assert_allclose(declared_scores(model, table, case.truth), expected, atol=1e-8)
    simulated = model.simulate(table, 2, parameters=case.truth)
    assert_alike(simulated["y" if y.ndim == 1 else "b"], y if y.ndim == 1 else y[:, 1])


@pytest.mark.parametrize(
    ("link", "law", "far"), [("logit", stats.logistic, 400), ("probit", stats.norm, 60), ("cloglog", stats.gumbel_l, 9)]
)
def test_adjacent_categories_stay_finite_where_one_is_all_but_certain(link, law, far):
    table = {"x": np.array([-far, -1, 0, 1, far], float), "y": [1, 2, 3, 4, 4]}
    model, cutpoints = bk.regression("y ~ x", "acat", link=link), np.array([-1, 0, 1.0])
    gaps = table["x"][:, None] - cutpoints
    log_odds = np.pad(np.cumsum(law.logcdf(gaps) - law.logsf(gaps), axis=1), [(0, 0), (1, 0)])
    expected = log_softmax(log_odds, axis=1)[np.arange(5), np.array(table["y"]) - 1]
    found = declared_scores(model, table, {"coef": [1.0], "cutpoints": cutpoints})
    np.testing.assert_allclose(found, expected, atol=1e-10)

    source, values = model._with_data(table), {"coef": np.ones((1, 1)), "cutpoints": cutpoints[None]}
    for graph in (source.plain(), source.fast()):
        posterior = Posterior.load("embedded", graph, graph.completed(source.data))
        point = in_sampled_coordinates(source.runnable, posterior.layout, values)
        posterior.check(point + np.array([[0], [1e-3]]))


def log_likelihood_at_mode(case, x, y):
    """The maximum likelihood estimates, and their standard errors from the curvature."""
    shapes = {name: value.shape for name, value in case.truth.items()}
    ends, start = (
        np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()]),
        np.hstack([v.ravel() for v in case.truth.values()]),
    )

    def by_row(point):
        parts = zip(shapes.items(), np.split(point, ends[:-1]), strict=True)
        with np.errstate(all="ignore"):
            return log_density(case.at(x, **{name: part.reshape(shape)[()] for (name, shape), part in parts}), y)

    def gradients(point):
        return np.array([(by_row(point + step) - by_row(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))])

    root = np.linalg.cholesky(np.linalg.inv(gradients(start) @ gradients(start).T))
    found = optimize.minimize(lambda z: -np.nan_to_num(by_row(start + root @ z).sum(), nan=-1e10), 0 * start, tol=1e-2)
    mode = start + root @ found.x
    return mode, np.sqrt(np.diag(np.linalg.inv(gradients(mode) @ gradients(mode).T)))


@pytest.mark.slow
@each_case
def test_it_recovers_centre_and_width_and_can_be_used(case, tmp_path):
    """With 800 rows the posterior is nearly the normal at the mode, but for terms of order 1 / sqrt(rows)."""
    (table, y), model = case.data(800), case.model()
    with ignoring(DOUBTFUL_FIT):
        fit = model.fit(table, seed=1, chains=2, draws=500, warmup=300)
    found = fit.summary(list(case.truth))
    mode, errors = log_likelihood_at_mode(case, table["x"].to_numpy(), y)
    np.testing.assert_array_less(np.abs(found["mean"] - mode) / errors, 0.5 + 4 / np.sqrt(found["ess_bulk"]))
    np.testing.assert_array_less(np.abs(np.log(found["sd"] / errors)), 0.15 + 3 / np.sqrt(found["ess_bulk"]))

    best = log_density(case.at(table["x"].to_numpy(), **case.truth), y).sum()
    excused = [HIGH_PARETO_K] if case.family == "shifted_lognormal" else []  # its least value sways the shift
    with ignoring(*excused):
        assert abs(fit.loo().elpd - best) < 3 * len(mode)
    new = table[["x", "n"]].head(3)
    assert bk.load(fit.save(tmp_path / "fit.nc")).predict(new, seed=1).equals(fit.predict(new, seed=1))
    (predicted,) = fit.predict(seed=5).values()  # not the stream that made x
    assert_alike(predicted[0, 0], y)
    assert (model.export(tmp_path / "export", table) / "model.stan").exists()


@pytest.mark.slow
@each_case
def test_its_stan_agrees_with_numpy_and_draws_alike(case, engine):
    (table, _), truth = case.data(40), case.truth
    is_bounded = case.link in ("inverse", "1/mu^2") or (case.family, case.link) == ("poisson", "identity")
    model = bk.regression(
        case.model().name,
        case.family,
        {"coef": bk.Uniform(0.5, 0.7) if is_bounded else bk.Normal(0, 1)},
        link=case.link,
    )
    out = assert_programs_agree(model, table.assign(x=table["x"].abs()), engine)
    (replicated,) = (value for name, value in out.items() if name.endswith("_rep"))
    point = {name: out[name][0, 0] for name in truth}
    law = case.at(np.tile(table["x"].abs(), 20), **point)
    assert_alike(replicated[0, :20], law.rvs(size=800, random_state=np.random.default_rng(2)))
