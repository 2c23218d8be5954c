"""Expectation propagation against closed forms and full NUTS."""

import itertools
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import DOUBTFUL_FIT, SCHOOLS, assert_engine_agrees, ignoring, schools_model
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayeskit as bk
from bayeskit.inference.ep import pools, rounds
from bayeskit.inference.ep.gaussians import Gaussian, damped, is_positive_definite, matching
from bayeskit.inference.ep.sampling import bend, local_slopes
from bayeskit.inference.ep.site import Site
from bayeskit.inference.ep.site_graph import SHARED, site_graph
from bayeskit.inference.ep.split import split_model
from bayeskit.language import serialise
from bayeskit.language.layout import Layout
from bayeskit.results import arviz_adapter
from bayeskit.results.pareto import smooth_tail

SMALL = {"method": "ep", "sites": 3, "chains": 2, "draws": 200, "seed": 1}


@pytest.fixture(scope="module")
def here():
    """Sites in this process, to spare each test the start of workers."""
    with ThreadPoolExecutor(1) as executor:
        yield executor


def assert_close(fit, mean, sd, names, tolerance=(0.25, 0.2)):
    table = fit.summary(names)
    assert (np.abs(table["mean"] - mean) / sd < tolerance[0]).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=tolerance[1])


@pytest.mark.parametrize(
    "options", [{"sites": 1}, {"sites": 4}, {"sites": 12, "updates": "serial"}, {"sites": 4, "tilted": "laplace"}]
)
def test_a_gaussian_model_gives_the_closed_form(options, here, engine):
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(12), rng.integers(2, 12, 12))
    x = rng.normal(3, 1, len(g))
    y = 2 + rng.normal(0, 1.5, 12)[g] + 0.5 * x + rng.normal(size=len(g))
    m = bk.Model()
    group, predictor = m.factor("g"), m.data("x")
    mu, b = m.param("mu", bk.Normal(1, 3)), m.param("b", bk.Normal(0, 0.5))
    a = m.param("a", bk.Normal(0, 1.5), by=group)
    m.define("first", mu + a[0])
    m.observe("y", bk.Normal(mu + a[group] + b * (predictor - bk.min(predictor)), 1))
    fit = m.fit({"g": g, "x": x, "y": y}, "ep", engine, seed=1, executor=here, **options)

    X = np.column_stack([np.ones(len(g)), x - x.min(), np.eye(12)[g]])
    covariance = np.linalg.inv(X.T @ X + np.diag(np.array([3, 0.5] + [1.5] * 12) ** -2))
    mean = covariance @ (X.T @ y + np.eye(14)[0] / 9)
    history = fit._groups["ep_history"].isel(round=-1)
    error = 1e-4 if "tilted" in options else float(history["error"])
    shared = np.array([X.mean(axis=0) * (np.arange(14) < 2), np.eye(14)[1]])  # a pass centres the intercept
    np.testing.assert_allclose((history["mean"] - shared @ mean) / history["sd"], 0, atol=4.5 * error)
    np.testing.assert_allclose(history["sd"], np.sqrt(np.diag(shared @ covariance @ shared.T)), rtol=4.5 * error)
    # The draws add the noise of some 2,000 effective ones. A sum needs shared and local draws to go together.
    tolerance = 4.5 * np.hypot(error, 2000**-0.5)
    assert_close(fit, mean, np.sqrt(np.diag(covariance)), ["mu", "b", "a"], (tolerance, tolerance))
    assert_close(
        fit, mean[0] + mean[2], np.sqrt(covariance[np.ix_([0, 2], [0, 2])].sum()), "first", (tolerance, tolerance)
    )


def test_a_function_of_the_factor_sees_the_levels_of_the_whole(here):
    m, trend = bk.Model(), bk.function("trend", "real trend(int k, real b) { return k * b; }")
    m.observe("y", bk.Normal(trend(m.factor("g"), m.param("b", bk.Normal(0, 1))), 1))
    k = np.arange(1, 9)
    history = m.fit({"g": k, "y": 2 * k}, "ep", tilted="laplace", seed=1, executor=here)._groups["ep_history"]
    assert history["mean"].values[-1, 0] == pytest.approx(2 * k @ k / (1 + k @ k))


@pytest.mark.slow
def test_a_users_model_with_constraints_and_heavy_tailed_priors(here):
    m = bk.Model()
    g, x, term = m.factor("g"), m.data("x"), m.dim("term", 2)
    mu, tau = m.param("mu", bk.StudentT(3, 0, 2), shape=term), m.param("tau", bk.HalfCauchy(1), shape=term)
    R, p = m.param("R", bk.LKJCorr(2), shape=term), m.param("p", bk.Beta(8, 2))
    a = m.param("a", bk.MultiNormal(mu, bk.quad_form_diag(R, tau)), by=g)
    m.observe("y", bk.Binomial(20, p * bk.inv_logit(a[g, 0] + a[g, 1] * x)))
    m.observe("pilot", bk.Binomial(50, p), shape=())
    design = {"g": np.repeat(np.arange(40), 12), "x": np.random.default_rng(1).normal(size=480)}
    data = m.simulate(design, 1, parameters={"mu": [0.5, 1], "tau": [0.8, 0.6], "R": [[1, 0.5], [0.5, 1]], "p": 0.85})
    with ignoring(DOUBTFUL_FIT):
        exact, fit = m.fit(data, seed=1).summary(), m.fit(data, "ep", sites=8, seed=1, executor=here)
    varies = exact["sd"] > 1e-9
    table, exact = fit.summary()[varies], exact[varies]
    assert (abs(table["mean"] - exact["mean"]) < 0.25 * exact["sd"]).all()
    np.testing.assert_allclose(table["sd"], exact["sd"], rtol=0.2)


@pytest.mark.slow
def test_the_real_schools_agree_with_nuts(reference):
    model, data = (
        bk.models.curve("linear", "stu_ses", "stu_mathscore", "sch_id"),
        reference / "textbook" / "nelsSES.csv",
    )
    with ignoring(
        DOUBTFUL_FIT
    ):  # one tau is skewed, which takes up most of the tolerance, so Monte Carlo error must be small
        exact = model.fit(data, seed=1, draws=6000).summary(["mu", "tau"])
        fit = model.fit(data, "ep", sites=10, seed=1, draws=4000)
    assert_close(fit, exact["mean"], exact["sd"], ["mu", "tau"])


def test_the_site_program_uses_the_transforms_of_the_prior():
    m = bk.Model()
    g, h = m.factor("g"), m.factor("h")
    low = m.param("low", bk.Normal(0, 1), upper=1)
    shared = [
        low,
        m.param("inside", bk.Uniform(low, 2), by=h),
        m.param("table", bk.HalfNormal(1), shape=(h, 3)),
        m.param("shares", bk.Dirichlet(1), by=h, shape=3),
        m.param("cuts", bk.Normal(0, 1), shape=3, ordered=True),
        m.param("sizes", bk.Exponential(1), shape=2, ordered=True),
        m.param("R", bk.LKJCorr(1), shape=4),
        m.param("L", bk.LKJCorrCholesky(1), shape=3),
        m.param("S", bk.InvWishart(4, np.eye(3))),
    ]
    m.observe("y", bk.Normal(m.param("a", bk.Normal(low, 1), by=g)[g] + sum(map(bk.sd, shared[1:])), 1))
    split = split_model(m._graph, m._bind({"g": [1, 2], "h": [1, 2], "y": [0, 1]}), "g")
    layout = Layout(split.shared_graph(), split.data)
    site = Site(
        serialise.to_json(site_graph(split, layout)), split.site_data(np.array([1])), "g", "embedded", layout.size
    )
    points, at = np.random.default_rng(0).normal(size=(2, layout.size)), site.layout().evaluator
    for name, value in layout.constrain(points)[0].items():
        np.testing.assert_allclose(at.given({SHARED: points})(at.graph[name].node), value, atol=1e-12)
    assert_engine_agrees(at.graph, at.data)


TOTAL = "real total_lpdf(real y, vector a) { return normal_lpdf(y | sum(a), 1); }"
TIED = {
    r"in 'y', mean\(a\) ties": lambda m, g, x, a: a[g] - bk.mean(a),
    r"a\[1\] ties": lambda m, g, x, a: a[g] - a[0],
    r"cumulative_sum\(a\) ties": lambda m, g, x, a: bk.cumulative_sum(a)[g],
    "rival ties": lambda m, g, x, a: a[g] - a[m.factor("rival", levels=g)],
    "in 'c', its distribution ties": lambda m, g, x, a: m.param("c", bk.Normal(0, 1), by=g, ordered=True)[g],
    "in 'z', its distribution ties": lambda m, g, x, a: m.observe("z", bk.distribution("total", TOTAL)(a), shape=()),
    r"sum\(x .\* a\[g\]\) ties": lambda m, g, x, a: bk.sum(x * a[g]),
}


@pytest.mark.parametrize("message", TIED)
def test_a_model_that_does_not_split_names_the_term(message):
    m = bk.Model()
    g, x = m.factor("g"), m.data("x")
    a = m.param("a", bk.Normal(m.param("mu", bk.Normal(0, 1)), 1), by=g)
    m.observe("y", bk.Normal(TIED[message](m, g, x, a), 1))
    with pytest.raises(bk.ModelError, match=message):
        m.fit({"g": [1, 2], "rival": [2, 1], "x": [0, 1], "y": [0, 1], "z": 1}, "ep", by="g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": 21}, "at most 20"),
        ({"by": "ses"}, "Unknown factor"),
        ({"executor": 4}, "Client"),
        ({"checkpoint": True}, "path of a file"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bk.ModelError, match=message):
        schools_model().fit(SCHOOLS, "ep", **options)


@given(st.lists(st.integers(1, 50), min_size=1, max_size=30), st.integers(1, 30))
def test_sites_are_balanced_by_rows(sizes, count):
    count, model = min(count, len(sizes)), schools_model()
    data = model._bind(
        {"school": np.repeat(range(len(sizes)), sizes), "ses": [0] * sum(sizes), "score": [0] * sum(sizes)}
    )
    members = split_model(model._graph, data, None).assign(count)
    loads = [sum(sizes[level] for level in levels) for levels in members]
    assert sorted(itertools.chain(*members)) == list(range(len(sizes)))
    assert min(loads) > 0
    assert max(loads) - min(loads) <= max(sizes)


@given(st.integers(0, 10**6))
def test_damping_keeps_the_whole_and_every_cavity_positive_definite(seed):
    rng = np.random.default_rng(seed)
    old, wild = Gaussian(np.tile(np.eye(3), (4, 1, 1)), np.zeros((4, 3))), rng.normal(size=(4, 3, 3))
    wild = (wild + wild.transpose(0, 2, 1)) * 10 ** rng.uniform(-1, 4, (4, 1, 1))
    new, deltas = damped(old, Gaussian(wild, np.ones((4, 3))), 0.9)
    assert is_positive_definite(new.total().precision)
    assert is_positive_definite((new.total() - new[:-1]).precision)
    np.testing.assert_allclose(new.precision, old.precision + deltas[:, None, None] * (wild - old.precision), atol=1e-9)


def test_one_bad_site_is_skipped_and_the_others_kept():
    old = Gaussian(np.ones((4, 1, 1)), np.zeros((4, 1)))
    assert list(damped(old, Gaussian(np.array([2, -1e6, 2, np.nan])[:, None, None], old.shift), 1)[1]) == [1, 0, 1, 0]


def test_the_score_regression_matches_moments():
    """A normal cavity times a logistic likelihood, by quadrature."""
    x = np.linspace(-12, 12, 4001)
    weights = np.exp(-(x**2) / 2) / (1 + np.exp(-3 * x))
    weights /= weights.sum()
    tilted = matching(x[:, None], 3 / (1 + np.exp(3 * x))[:, None], weights)[0] + Gaussian(np.eye(1), np.zeros(1))
    np.testing.assert_allclose([tilted.mean[0], tilted.sd[0] ** 2], [weights @ x, weights @ x**2 - (weights @ x) ** 2])


@pytest.mark.parametrize("error_of_laplace", [0, 1])
def test_local_slopes_are_laplaces_unless_the_draws_say_otherwise(error_of_laplace):
    rng, draws = np.random.default_rng(1), 300
    shared, slopes = rng.normal(size=(draws, 3)), rng.normal(size=(3, 400))
    local = shared @ slopes + rng.normal(size=(draws, 400))
    found = local_slopes(shared, local, slopes + error_of_laplace)
    # Least squares alone has a mean squared error of about 1 / draws.
    assert np.mean((found - slopes) ** 2) * draws < (1.5 if error_of_laplace else 0.2)


@pytest.mark.slow
def test_more_local_parameters_than_draws_still_follow_the_declared_model(here):
    data = bk.datasets.curves("linear", 360, 200, seed=1)
    with ignoring(DOUBTFUL_FIT):
        fit = bk.models.curve("linear").fit(data, **SMALL | {"sites": 30, "draws": 150}, executor=here)
    assert "The draws follow the model as declared" in repr(fit.diagnose())


def test_pareto_smoothing_matches_arviz():
    log_weights = 1.5 * np.random.default_rng(1).normal(size=2000)
    if arviz_adapter.is_legacy():
        theirs, their_shape = arviz_adapter.arviz().psislw(log_weights.copy())
    else:
        from arviz_stats.base import array_stats

        theirs, their_shape = array_stats.psislw(-log_weights)
    ours, shape = smooth_tail(log_weights)
    assert shape == pytest.approx(their_shape, abs=1e-3)
    assert np.ptp(ours - theirs) < 1e-2


@pytest.fixture(scope="module")
def baseline(here):
    with ignoring(DOUBTFUL_FIT):
        return schools_model().fit(SCHOOLS, executor=here, **SMALL)


@pytest.mark.slow
def test_an_ep_fit_is_a_normal_fit(baseline, tmp_path):
    back = bk.load(baseline.save(tmp_path / "fit.nc"))
    page = back.report(tmp_path / "report.html").read_text()
    assert 'id="ep"' in page
    assert "EP converged in" in page
    assert "could not be drawn" not in page
    assert list(back.idata.ep_history["shared"].values) == ["mu", "tau", "b", "sigma"]
    with ignoring(DOUBTFUL_FIT):
        assert back.refit().posterior.equals(baseline.posterior)  # on local processes this time


def test_a_run_that_did_not_converge_says_so_and_can_go_on(here, tmp_path):
    options = SMALL | {
        "executor": here,
        "tilted": "laplace",
        "checkpoint": tmp_path / "run.npz",
        "draws": np.int64(500),
    }
    with pytest.warns(bk.BayeskitWarning, match="EP did not converge in 1 rounds"):
        schools_model().fit(SCHOOLS, max_rounds=1, **options)
    with ignoring(DOUBTFUL_FIT):
        resumed, fresh = (schools_model().fit(SCHOOLS, **options | own) for own in ({}, {"checkpoint": None}))
    assert "EP converged" in str(resumed.diagnose())
    assert resumed.posterior.equals(fresh.posterior)


@pytest.mark.slow
def test_laplace_sites_give_one_answer_in_any_units(here):
    data, means = bk.datasets.curves("linear", 24, 60, seed=1), []
    for unit in (1, 1e-6, 1e9):
        table = {"x": data["x"], "y": data["y"] * unit, "group": data["group"]}
        fit = bk.models.curve("linear").fit(table, "ep", tilted="laplace", seed=1, executor=here)
        means.append(fit.summary(["mu", "tau"]).iloc[[0, 1, 3, 4], :2] / unit)
    for other in means[1:]:  # the search stops within 0.02 sd
        assert ((other - means[0]).abs().max(axis=1) < 0.04 * means[0]["sd"]).all()


def test_skewness_of_correlated_parameters():
    """x is the log of a gamma variable, and y is x with a little noise, so both have its skewness."""
    rng, shape, noise = np.random.default_rng(1), 20, 0.05
    x = np.log(rng.gamma(shape, size=400_000))
    points, weights = np.column_stack([x, rng.normal(x, noise)]), np.full(len(x), 1 / len(x))
    pull = (points[:, 1] - x) / noise**2
    residuals = matching(points, np.column_stack([shape - np.exp(x) + pull, -pull]), weights)[1]
    found = bend(points, residuals, weights) * points.std(axis=0) ** 3
    np.testing.assert_allclose(found, stats.skew(points), atol=4.5 * np.sqrt(6 / len(x)))


@pytest.mark.parametrize("message", ["is skewed", "comparison in the model depends on tau"])
def test_what_a_normal_cannot_follow_is_flagged(message, here):
    m = bk.Model()
    g, tau = m.factor("g"), m.param("tau", bk.HalfNormal(1))
    mean = m.param("z", bk.Normal(0, 1), by=g)[g] * tau
    m.observe("y", bk.Normal(mean if "skewed" in message else mean + bk.where(tau > 1, 1, 0), 1))
    with pytest.warns(bk.BayeskitWarning, match=message):
        m.fit({"g": range(8), "y": np.linspace(-1, 1, 8)}, "ep", tilted="laplace", seed=1, executor=here)


@pytest.mark.parametrize("last_round", [1, -2, -1])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(baseline, here, tmp_path, monkeypatch, last_round):
    count, advance, seen = baseline._groups["ep_history"].sizes["round"], rounds.advance, []

    def killed_once(run, *args):
        seen.append(len(run.history))
        if seen == list(range(last_round % count + 1)):
            raise KeyboardInterrupt
        return advance(run, *args)

    monkeypatch.setattr(rounds, "advance", killed_once)
    options = SMALL | {"executor": here, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt):
        schools_model().fit(SCHOOLS, **options)
    with ignoring(DOUBTFUL_FIT):
        assert schools_model().fit(SCHOOLS, **options).posterior.equals(baseline.posterior)
    assert len(seen) == count + 1
    with pytest.raises(bk.DataError, match="a run with seed=1"):
        schools_model().fit(SCHOOLS, **options | {"seed": 2})
    (tmp_path / "run.npz").write_bytes((tmp_path / "run.npz").read_bytes()[:999])
    with pytest.raises(bk.DataError, match="not a whole EP checkpoint"):
        schools_model().fit(SCHOOLS, **options)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_mid_round_gives_the_same_answer(baseline, monkeypatch, tmp_path):
    from dask.distributed import Client, LocalCluster

    run, killed, sent = pools.DaskPool.run, [], []

    def run_and_kill(self, task, *args):
        if task.__name__ == "update" and not killed:
            killed.append(threading.Thread(target=kill_a_busy_worker))
            killed[0].start()
        return run(self, task, *args)

    def kill_a_busy_worker():
        for _ in range(2000):
            if busy := [address for address, worker in list(cluster.scheduler.workers.items()) if worker.processing]:
                os.kill(pids[busy[0]], signal.SIGKILL)
                killed.append(busy[0])
                return
            time.sleep(0.001)

    monkeypatch.setattr(pools.DaskPool, "run", run_and_kill)
    monkeypatch.setattr(Site, "__getstate__", lambda self: sent.append(id(self)) or vars(self), raising=False)
    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path), "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **where) as cluster,
        Client(cluster) as client,
        ignoring(DOUBTFUL_FIT),
    ):
        pids = client.run(os.getpid)
        fit = schools_model().fit(SCHOOLS, executor=client, **SMALL)
        assert killed[1] not in cluster.scheduler.workers
    assert fit.posterior.equals(baseline.posterior)
    # The client and its scheduler share this process, so a site is pickled a few times; but not in each round.
    assert len(sent) < SMALL["sites"] * fit._groups["ep_history"].sizes["round"]
