"""Discrete parameters, against brute-force enumeration of all their values together."""

from itertools import product

import numpy as np
import pytest
from helpers import (
    HIGH_PARETO_K,
    assert_calibrated,
    assert_posterior,
    assert_programs_agree,
    ignoring,
    quick_fit,
    scores,
)
from scipy import stats
from scipy.special import logsumexp

import bayeskit as bk
from bayeskit.language import density
from bayeskit.language.evaluate import Evaluator

G, Y, COUNTS = list("abacb"), np.array([0.3, 2.5, -0.4, 1.8, 3.0]), np.array([0, 2, 0, 1, 0])


def by_row():
    m = bk.Model()
    present = m.param("present", bk.Bernoulli(m.param("psi", bk.Beta(2, 2))), shape=m.rows)
    m.observe("y", bk.Binomial(3, present * m.param("p", bk.Beta(2, 2))))
    m.define("total", bk.sum(present))
    return m, {"y": COUNTS}


def by_level():
    m = bk.Model()
    g, mu = m.factor("g"), m.param("mu", bk.Normal(0, 2), shape=3, ordered=True)
    kind = m.param("kind", bk.Categorical(m.param("shares", bk.Dirichlet([2, 2, 2]))), by=g)
    m.observe("y", bk.Normal(mu[kind[g]], 1))
    return m, {"g": G, "y": Y}


def change_point():
    m = bk.Model()
    switch = m.param("switch", bk.Categorical(np.full(6, 1 / 6)))
    early, late = (m.param(name, bk.Gamma(2, 1)) for name in ("early", "late"))
    m.observe("y", bk.Poisson(bk.where(m.data("t") < switch, early, late)))
    return m, {"t": np.arange(5), "y": COUNTS}


def nested():
    m = bk.Model()
    g = m.factor("g")
    available = m.param("available", bk.Bernoulli(m.param("omega", bk.Beta(2, 2))), by=g)
    present = m.param("present", bk.Bernoulli(available[g] * 0.7))
    m.observe("y", bk.Poisson(present * m.param("rate", bk.Gamma(2, 1))))
    return m, {"g": G, "y": COUNTS}


def by_cell():
    m = bk.Model()
    site = m.dim("site", 2)
    available = m.param("available", bk.Bernoulli(m.param("omega", bk.Beta(2, 2))), shape=m.rows)
    logit = m.param("logit", bk.Normal(0, 1), shape=m.rows)
    present = m.param("present", bk.Bernoulli(available * bk.inv_logit(logit)), shape=(m.rows, site))
    m.observe("y", bk.Binomial(4, present * m.param("p", bk.Beta(2, 2))))
    return m, {"y": [[0, 1], [0, 0], [2, 3]]}


def abundance():
    m = bk.Model()
    count = m.param("count", bk.Poisson(m.param("rate", bk.Gamma(3, 1))), shape=m.rows, upper=6)
    m.observe("y", bk.Binomial(count, m.param("p", bk.Beta(2, 2))), shape=(m.rows, m.dim("visit", 2)))
    return m, {"y": [[0, 1], [3, 2], [0, 0]]}


def limited_by_the_data():
    m = bk.Model()
    hits = m.param("hits", bk.Binomial(m.data("n"), m.param("p", bk.Beta(2, 2))))
    m.observe("y", bk.Normal(hits, 1))
    return m, {"n": [1, 5, 2], "y": [0.5, 3.2, 2.5]}


def under_a_prior():
    m = bk.Model()
    is_wide = m.param("is_wide", bk.Bernoulli(0.3), shape=m.rows)
    effect = m.param("effect", bk.Normal(0, 0.5 + 2 * is_wide))
    m.observe("y", bk.Normal(effect, 1))
    return m, {"y": Y[:3]}


def all_together():
    m = bk.Model()
    included, b = m.param("included", bk.Bernoulli(0.4), shape=3), m.param("b", bk.Normal(0, 2), shape=3)
    m.observe("y", bk.Normal(m.data("X", shape=(m.rows, 3)) @ (included * b), 1))
    return m, {"X": np.random.default_rng(1).normal(size=(5, 3)), "y": Y}


def two_for_all():
    m = bk.Model()
    first = m.param("first", bk.Bernoulli(0.4))
    second = m.param("second", bk.Hypergeometric(3, 2 + first, 2))
    m.observe("y", bk.Normal(first + second * m.param("b", bk.Normal(1, 1)), 1))
    return m, {"y": Y}


def chain(by_level=False):
    m = bk.Model()
    transition = m.param("transition", bk.Dirichlet([2, 2]), shape=(2, 2))
    state = m.param("state", bk.MarkovChain([0.3, 0.7], transition), by=m.factor("g") if by_level else None)
    m.observe("y", bk.Normal(m.param("mu", bk.Normal(0, 2), shape=2, ordered=True)[state], 1))
    return m, {"g": G, "y": Y}


def chain_by_level():
    return chain(by_level=True)


def chains_side_by_side():
    m = bk.Model()
    transition = m.param("transition", bk.Dirichlet([2, 2]), shape=(2, 2))
    state = m.param("state", bk.MarkovChain([0.3, 0.7], transition), shape=(m.rows, m.dim("time", 3)))
    m.observe("y", bk.Poisson(m.param("rate", bk.Gamma(2, 1), shape=2)[state - 1]))
    return m, {"y": [[0, 3, 1], [2, 0, 0]]}


CASES = [by_row, by_level, change_point, nested, by_cell, abundance, limited_by_the_data, under_a_prior]
CASES += [all_together, two_for_all, chain, chain_by_level, chains_side_by_side]


class BruteForce:
    """The declared density at every combination of the discrete values, with the rest at one point."""

    def __init__(self, case):
        model, data = case()
        self.source = source = model._with_data(data)
        self.layout, graph = source.layout(), source.graph
        self.point = np.random.default_rng(1).normal(0, 0.5, (1, self.layout.size))
        self.continuous, self.jacobian = self.layout.constrain(self.point)
        discrete = [p for p in graph.having("parameter") if p.is_discrete]
        sizes = [source.data.count(p.shape) for p in discrete]
        ranges = [
            range(1, source.data.size(p.categories) + 1) if p.categories else range(7 if sum(sizes) < 4 else 2)
            for p in discrete
        ]
        cases = np.array(list(product(*(each for each, size in zip(ranges, sizes, strict=True) for _ in range(size)))))
        parts = np.split(cases, np.cumsum(sizes)[:-1], axis=1)
        self.values = {p.name: v.reshape(-1, *source.data.shape(p.shape)) for p, v in zip(discrete, parts, strict=True)}
        at = Evaluator(graph, source.data).given(self.continuous | self.values)
        terms = {
            v.name: np.nan_to_num(density.log_density(v, at), nan=-np.inf, neginf=-np.inf) for v in graph.in_density()
        }
        cells = np.broadcast_to(terms.pop("y"), (len(cases), *source.data.values["y"].shape))
        self.rows = cells.reshape(*cells.shape[:2], -1).sum(axis=2)
        self.prior = sum(map(density.total, terms.values()))
        self.joint = self.prior + self.rows.sum(axis=1)


@pytest.mark.parametrize("case", CASES)
def test_the_sum_is_exact(case):
    exact = BruteForce(case)
    np.testing.assert_allclose(exact.layout.log_density(exact.point), logsumexp(exact.joint) + exact.jacobian)


@pytest.mark.parametrize("case", CASES)
def test_each_rows_score_is_its_density_given_the_others(case):
    exact = BruteForce(case)
    without = [
        logsumexp(exact.prior + np.delete(exact.rows, n, axis=1).sum(axis=1)) for n in range(exact.rows.shape[1])
    ]
    at = Evaluator(exact.source.graph, exact.layout.evaluator.data)
    some = {name: values[[exact.joint.argmax()]] for name, values in exact.values.items()}
    if case in (all_together, two_for_all):  # with several that all rows share, one or more stay at their draws
        assert np.isfinite(scores(at.given(exact.continuous | some))).all()
    else:
        np.testing.assert_allclose(
            scores(at.given(exact.continuous | some))[0], logsumexp(exact.joint) - np.array(without), atol=1e-8
        )


@pytest.mark.parametrize("case", CASES)
def test_they_are_drawn_back_from_their_joint_distribution(case):
    from bayeskit.language import simulate

    exact, count = BruteForce(case), 4000
    graph, weights = exact.source.runnable, np.exp(exact.joint - logsumexp(exact.joint))
    wanted = [v for v in graph.variables if v.role == "generated" or v.name in exact.values]
    at = exact.layout.evaluator.given(
        {name: np.repeat(value, count, axis=0) for name, value in exact.continuous.items()}
    )
    drawn = simulate.draw_all(wanted, at, count, np.random.default_rng(1))
    ours, theirs = (
        np.hstack([v[name].reshape(len(v[name]), -1) for name in exact.values]) for v in (drawn, exact.values)
    )
    for first, second in product(range(ours.shape[1]), repeat=2):
        products = theirs[:, first] * theirs[:, second]
        mean, error = weights @ products, np.sqrt(weights @ (products - weights @ products) ** 2 / count)
        assert abs((ours[:, first] * ours[:, second]).mean() - mean) <= 4.5 * error + 1e-9


@pytest.mark.parametrize("case", CASES)
def test_stan_agrees(case, engine):
    assert_programs_agree(*case(), engine)


@pytest.mark.parametrize("case", [by_row, by_level, change_point, chain_by_level, abundance, all_together])
def test_a_fit_predicts_scores_and_saves(case, tmp_path):
    model, data = case()
    fit = quick_fit(model, model.simulate(data, seed=3), draws=300)
    assert "The draws follow the model as declared" in repr(fit.diagnose())
    back = bk.load(fit.save(tmp_path / "fit.nc"))
    with ignoring(HIGH_PARETO_K, "is drawn whatever outcomes"):
        assert back.loo().elpd == fit.loo().elpd
        assert back.predict(data).equals(fit.predict(data))
    assert any(array.dtype.kind == "i" for array in fit.posterior.values())


def test_the_number_present_has_its_exact_posterior():
    model, data = by_row()
    grid = np.linspace(0.0025, 0.9975, 200)
    psi, p = grid[:, None], grid
    hidden = psi * (1 - p) ** 3
    weights = psi * (1 - psi) * p * (1 - p) * psi**2 * p**3 * (1 - p) ** 3 * (hidden + 1 - psi) ** 3
    chance = hidden / (hidden + 1 - psi)
    mean, square = (np.average(x, weights=weights) for x in (3 * chance, 3 * chance * (1 - chance) + 9 * chance**2))
    assert_posterior(model.fit(data, seed=1).summary().loc["total"], 2 + mean, np.sqrt(square - mean**2))


def test_a_model_with_only_discrete_parameters_is_drawn_exactly():
    m = bk.Model()
    ill = m.param("ill", bk.Bernoulli(0.1))
    m.observe("positive", bk.Bernoulli(bk.where(ill, 0.9, 0.2)))
    chance = 0.09 / (0.09 + 0.18)
    assert_posterior(m.fit({"positive": [1]}, seed=1).summary().loc["ill"], chance, np.sqrt(chance * (1 - chance)))


def test_the_evidence_sums_over_them():
    m = bk.Model()
    shifted = m.param("shifted", bk.Bernoulli(0.3))
    m.observe("y", bk.Normal(m.param("mu", bk.Normal(0, 1)) + shifted, 1))
    found = bk.evidence(m.fit({"y": [1.5]}, seed=1))
    assert abs(found.log - np.log(stats.norm.pdf(1.5, [0, 1], np.sqrt(2)) @ [0.7, 0.3])) < 4.5 * found.error


def test_a_hidden_chain_is_forecast_from_its_last_state():
    m = bk.Model()
    state = m.param("state", bk.MarkovChain([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]]), shape=m.rows)
    m.observe("y", bk.Normal(10 * state + m.param("mu", bk.Normal(0, 0.01)), 0.1))
    states = quick_fit(m, {"y": [10, 10, 20]}, draws=1000).predict({"step": [1, 2]}, seed=1)["state"].values
    assert np.abs((states == 2).mean(axis=(0, 1)) - [0.8, 0.66]).max() < 4.5 * 0.5 / np.sqrt(2000)


@pytest.mark.slow
@pytest.mark.parametrize("case", [by_row, chain])
def test_they_are_calibrated(case):
    model, _ = case()
    assert_calibrated(model, 12, 100, chains=1, draws=400, warmup=200)


def test_sums_that_are_too_large_are_refused_at_once():
    with pytest.raises(bk.ModelError, match="needs a finite range"):
        bk.Model().param("n", bk.Poisson(3))
    with pytest.raises(bk.ModelError, match="too many to sum out"):
        bk.Model().param("n", bk.Poisson(3), upper=10**7)
    m = bk.Model()
    present = m.param("present", bk.Bernoulli(m.param("p", bk.Beta(1, 1))), shape=m.rows)
    m.observe("y", bk.Normal(bk.sum(present), 1))
    with pytest.raises(bk.ModelError, match="'present' cannot be summed out one element at a time"):
        m.fit({"y": Y})
    m = bk.Model()
    count = m.param("count", bk.Poisson(m.param("rate", bk.Gamma(2, 1))), shape=m.rows, upper=5000)
    m.observe("y", bk.Binomial(count, 0.5))
    with pytest.raises(bk.ModelError, match="past the limit"):
        m.fit({"y": np.ones(10_000)})


@pytest.mark.parametrize("case", [by_row, by_cell, nested, change_point])
def test_a_weight_counts_a_row_and_its_own_parameters_that_many_times(case, monkeypatch):
    (repeated, data), observe = case(), bk.Model.observe
    monkeypatch.setattr(bk.Model, "observe", lambda m, *args: observe(m, *args, weights=m.data("w")))
    weights = np.resize([1, 1, 1] if case is by_cell else [3, 0, 2, 1, 1], len(data["y"]))
    weighted = case()[0]
    many = {name: np.repeat(values, weights, axis=0) for name, values in data.items()}
    layouts = weighted._with_data(data | {"w": weights}).layout(), repeated._with_data(many).layout()
    points = np.random.default_rng(1).normal(size=(3, layouts[0].size))
    np.testing.assert_allclose(*(layout.log_density(points) for layout in layouts))
    assert_programs_agree(weighted, data | {"w": weights})
