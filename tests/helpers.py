"""Models and checks that several test files use."""

import pickle
import shutil
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy.stats import qmc

import bayeskit as bk
from bayeskit import engines
from bayeskit.compiler import compile_graph
from bayeskit.inference.posterior import Posterior
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.layout import Layout
from bayeskit.language.scoring import Scorer

ROOT = Path(__file__).parent.parent
SCHOOLS = ROOT / "data" / "schools.csv"
#: Warnings that many tests expect: of a fit that is short or hard on purpose, and of an outlier in LOO.
DOUBTFUL_FIT = "The fit of .* may not be reliable"
HIGH_PARETO_K = "Pareto k is above"


def evenly_spread(count, columns):
    """Rows of numbers between 0 and 1 that look random and come from no stream: Halton's sequence."""
    return qmc.Halton(columns, scramble=False).random(count + 1)[1:]


def schools_model():
    m = bk.Model("schools")
    school = m.factor("school")
    ses = m.data("ses")
    mu = m.param("mu", bk.Normal(50, 10))
    tau = m.param("tau", bk.HalfNormal(10))
    a = m.param("a", bk.Normal(mu, tau), by=school)
    b = m.param("b", bk.Normal(0, 5))
    sigma = m.param("sigma", bk.HalfNormal(10))
    m.observe("score", bk.Normal(a[school] + b * ses, sigma))
    return m


def normal_mean_model(prior_sd=10):
    m = bk.Model("mean")
    m.observe("y", bk.Normal(m.param("mu", bk.Normal(0, prior_sd)), 1))
    return m


@contextmanager
def ignoring(*patterns):
    """Silence the warnings whose messages have one of these patterns. Any other still fails the test."""
    with warnings.catch_warnings():
        for pattern in patterns:
            warnings.filterwarnings("ignore", f"(?s).*{pattern}", bk.BayeskitWarning)
        yield


def quick_fit(model, data, **options):
    with ignoring(DOUBTFUL_FIT):
        return model.fit(data, **{"seed": 1, "chains": 2, "draws": 100, "warmup": 150, **options})


def assert_engine_agrees(graph, data, engine="embedded", spread=0.5):
    """The engine's density and gradient equal NumPy's and its finite differences."""
    posterior = Posterior.load(engine, graph, data)
    rng = np.random.default_rng(0)
    points = rng.normal(0, spread, (4, posterior.layout.size))
    found, gradients = posterior.target.log_density(points)
    posterior.target.close()
    expected = posterior.layout.log_density(points)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-8 * (1 + np.abs(expected).max()))
    step = 1e-6 * rng.normal(size=points.shape)
    change = (posterior.layout.log_density(points + step) - posterior.layout.log_density(points - step)) / 2
    np.testing.assert_allclose((gradients * step).sum(axis=1), change, rtol=1e-4, atol=1e-12 * np.abs(expected).max())


def assert_posterior(row, mean, sd, z=4.5):
    """A summary row against exact values, within Monte Carlo error."""
    assert abs(row["mean"] - mean) < z * sd / np.sqrt(row["ess_bulk"])
    assert abs(row["sd"] / sd - 1) < z / np.sqrt(min(row["ess_bulk"], row["ess_tail"]))


def assert_calibrated(model, data, simulations, **options):
    """A right model fails 1% of studies, so a failure is tried again on a fresh study of four times the size."""
    if not bk.calibrate(model, data, simulations, seed=1, **options).ok:
        larger = bk.calibrate(model, data, 4 * simulations, seed=2, **options)
        assert larger.ok, larger


def run_python(code, *args, **options):
    result = subprocess.run([sys.executable, "-c", code, *map(str, args)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def run_examples(blocks, folder, monkeypatch):
    """Run the code of one page of a manual, beside a copy of the sample data. Gives the names that it defined."""
    shutil.copytree(ROOT / "data", folder / "data")
    monkeypatch.chdir(folder)
    names = {"__name__": "manual"}
    with ignoring(DOUBTFUL_FIT, "levels that were not fitted"):
        for block in blocks:
            exec(compile(block, "manual", "exec"), names)
    return names


def scores(at):
    """The log likelihood of each unit, at each of an evaluator's draws."""
    return Scorer(at.graph)(at, max(map(len, at.draws.values()), default=1))


def declared_scores(model, data, parameters):
    """The same, for one value of each parameter."""
    source, draws = model._with_data(data), {name: np.array(value, float)[None] for name, value in parameters.items()}
    return scores(Evaluator(source.graph, source.data).given(draws))[0]


def assert_programs_agree(model, data, engine="embedded", **options):
    """The declared, plain and fast programs equal NumPy; so does the export's log_lik; and the model can be saved."""
    with ignoring("have no compiled path", "have no 'y'"):
        source = model._with_data(data, **options)
        for graph in dict.fromkeys((source.runnable, source.plain(), source.fast())):
            assert_engine_agrees(graph, graph.completed(source.data), engine, spread=0.3)
        graph = source.plain()
        program, bound = compile_graph(graph, "predictive"), graph.completed(source.data)
        layout = Layout(graph, bound)
        start = layout.constrain(np.random.default_rng(1).normal(0, 0.3, (1, layout.size)))[0]
        starts = [program.to_stan({name: value[0] for name, value in start.items()})]
        with engines.opened(engine, program.code, program.stan_data(bound)) as target:
            # A step so small that every draw is at the start.
            out = target.sample(engines.Settings(1, 0, 300, 1, max_depth=1, starts=starts, step_size=1e-14)).values
    drawn = {v.name: out[program.names[v.name]][0] for v in source.graph.reported()}
    at = Evaluator(source.graph, bound).given({name: value[:1] for name, value in drawn.items()})
    for variable in source.graph.having("defined"):
        if variable.reported:
            np.testing.assert_allclose(drawn[variable.name][0], at(variable.value)[0], rtol=1e-7, atol=1e-9)
    if "log_lik" in out and not any(np.isnan(value).any() for value in source.data.values.values()):
        np.testing.assert_allclose(out["log_lik"][0, 0], scores(at)[0], rtol=1e-7, atol=1e-9)
    assert pickle.loads(pickle.dumps(source.model)).stan_code() == source.model.stan_code()
    return out
