"""Laplace, Metropolis, tempering, equi-energy, interweaving, importance and rejection, against closed forms."""

import numpy as np
import pytest
from helpers import DOUBTFUL_FIT, assert_posterior, ignoring
from scipy import stats

import bayeskit as bk
from bayeskit.results.kde import highest_region

BETA = stats.beta(14, 25)


def coin():
    m = bk.Model()
    m.observe("y", bk.Binomial(37, m.param("theta", bk.Beta(1, 1))))
    return m


def three_modes(gap):
    m = bk.Model()
    m.param("x", bk.Mixture([0.45, 0.1, 0.45], [bk.Normal(mean, 3**-0.5) for mean in (-gap, 0, gap)]), start=-gap)
    return m


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("metropolis", {}),
        ("importance", {}),
        ("importance", {"proposal": {"theta": bk.Normal(0.4, 0.3)}}),
        ("rejection", {"log_bound": stats.binom.logpmf(13, 37, 13 / 37)}),
    ],
)
def test_thirteen_of_thirty_seven(method, options, tmp_path):
    fit = bk.load(coin().fit({"y": [13]}, method, seed=1, **options).save(tmp_path / "fit.nc"))
    assert_posterior(fit.summary().loc["theta"], BETA.mean(), BETA.std())
    ((low, high),) = fit.hpd("theta")
    assert BETA.cdf(high) - BETA.cdf(low) == pytest.approx(0.9, abs=0.03)
    assert fit.refit().posterior.equals(fit.posterior)


def test_bounds_and_proposals_are_checked():
    with pytest.raises(bk.ModelError, match="above log_bound"):
        coin().fit({"y": [13]}, "rejection", log_bound=-5)
    with pytest.raises(bk.ModelError, match="cannot reach"):
        coin().fit({"y": [13]}, "importance", proposal={"theta": bk.Uniform(0, 0.4)})
    with pytest.warns(bk.BayeskitWarning, match="few draws carry the weight"):
        coin().fit({"y": [13]}, "importance", seed=1, proposal={"theta": bk.Normal(0.6, 0.02)})


@pytest.mark.parametrize(
    "options", [{"method": "laplace"}, {"method": "metropolis"}, {"method": "metropolis", "updates": "gibbs"}]
)
def test_a_correlated_normal(options, engine):
    m, covariance = bk.Model(), np.array([[1e-4, 0.6], [0.6, 1e4]])
    m.param("x", bk.MultiNormal([1, 200], covariance))
    fit = m.fit(seed=1, engine=engine, **options)
    for (_, row), mean, sd in zip(fit.summary().iterrows(), [1, 200], [0.01, 100], strict=True):
        assert_posterior(row, mean, sd)


def test_highest_density_regions():
    rng = np.random.default_rng(1)
    apart = highest_region(rng.normal(rng.choice([-20, 20], 40_000)), None, 0.9)
    np.testing.assert_allclose(apart, np.add.outer([-20, 20], [-1.645, 1.645]), atol=0.1)
    np.testing.assert_allclose(highest_region(rng.exponential(size=40_000), None, 0.9), [[0, np.log(10)]], atol=0.1)


@pytest.mark.parametrize("prior", [bk.Gamma(0.3, 1), bk.StudentT(3, 0, 1)])
def test_laplace_knows_when_it_is_poor(prior):
    m = bk.Model()
    m.param("x", prior)
    with pytest.warns(bk.BayeskitWarning, match="not close to normal"):
        m.fit(method="laplace", seed=1)


def test_metropolis_needs_no_gradient():
    """A change point: the density is a staircase."""
    m, x = bk.Model(), np.arange(10) + 0.5
    y = np.array([0.2, -0.5, 0.1, 0.7, 0.4, 1.2, 0.3, 1.1, 0.9, 1.4])
    m.observe("y", bk.Normal(m.data("x") > m.param("change", bk.Uniform(0, 10)), 0.5))
    grid = np.arange(0.005, 10, 0.01)
    exact = stats.rv_histogram(
        (stats.norm.pdf(y, x > grid[:, None], 0.5).prod(axis=1), np.linspace(0, 10, 1001)), density=True
    )
    assert_posterior(m.fit({"x": x, "y": y}, "metropolis", seed=1).summary().loc["change"], exact.mean(), exact.std())


@pytest.mark.parametrize("method", ["tempering", "equi_energy"])
@pytest.mark.parametrize("gap", [3, 20])
@pytest.mark.slow
def test_the_weights_of_three_modes(method, gap, tmp_path):
    # Equi-energy's estimate of its effective size is cautious, and noisy.
    excused = ["may not be reliable.\nThe effective sample size"] if method == "equi_energy" else []
    with ignoring(*excused):
        fit = three_modes(gap).fit(method=method, seed=1, draws=2000)
    found = np.histogram(fit.posterior["x"], [-99, -gap / 2, gap / 2, 99])[0] / 8000
    np.testing.assert_allclose(found, [0.45, 0.1, 0.45], atol=0.03)
    assert gap < 20 or len(fit.hpd("x", 0.6)) == 2
    assert bk.load(fit.save(tmp_path / "fit.nc")).idata["ladder"]["temperature"][0] == 1


@pytest.mark.parametrize("variance", [1e-4, 1e4])
def test_interweaving_gives_nearly_independent_draws(variance):
    m = bk.Model()
    m.observe("y", bk.Normal(m.param("missing", bk.Normal(m.param("theta", bk.Flat()), variance**0.5)), 1))
    row = m.fit({"y": [2.0]}, "interweaving", seed=1, draws=500, warmup=300).summary().loc["theta"]
    assert_posterior(row, 2, np.sqrt(1 + variance))
    assert row["ess_bulk"] > 0.7 * 2000


def test_interweaving_agrees_with_nuts_in_a_funnel():
    m, data = bk.Model(), {"y": [28, 8, -3, 7, -1, 1, 18, 12], "se": [15, 10, 16, 11, 9, 11, 10, 18]}
    theta = m.param("theta", bk.Normal(m.param("mu", bk.Normal(0, 5)), m.param("tau", bk.HalfNormal(5))), shape=m.rows)
    m.observe("y", bk.Normal(theta, m.data("se")))
    with ignoring(DOUBTFUL_FIT):
        found, exact = (
            m.fit(data, "interweaving", seed=1, draws=400, warmup=200).summary(),
            m.fit(data, seed=1, draws=5000).summary(),
        )
    for name in ("mu", "tau", "theta[0]"):
        assert_posterior(found.loc[name], *exact.loc[name, ["mean", "sd"]])


def test_several_objects_combine_as_independent_measurements():
    rng = np.random.default_rng(1)
    mass = rng.normal(size=200_000)
    table = {"mass": mass, "speed": rng.normal(mass, 0.6)}
    row = bk.weigh_simulations(table, [{"speed": (1, 0.8)}, {"speed": (2, 0.8)}], "mass", seed=1).summary().loc["mass"]
    assert_posterior(dict(row) | {"ess_bulk": 10_000, "ess_tail": 10_000}, 1, 3**-0.5)  # the smoothing costs as much
    with pytest.warns(bk.BayeskitWarning, match="check the measurements' units"):
        bk.weigh_simulations(table, {"speed": (85, 1)}, "mass", seed=1)


def test_the_mass_of_the_milky_way(reference, tmp_path):
    table = bk.read_table(reference / "milkyway" / "Patel17b_Illustris_Data_KM.txt")
    mass, speed, spin = "MVIR", "SATVMAX", "SATJMAG"
    table["log_mass"] = np.log10(table[mass]) + 10
    fit = bk.weigh_simulations(table, {speed: (85, 10), spin: (15_688, 1788)}, "log_mass", seed=1)
    row = bk.load(fit.save(tmp_path / "fit.nc")).summary().loc["log_mass"]
    assert (round(row["mean"], 3), round(row["sd"], 3), round(row["ess_bulk"])) == (12.007, 0.301, 2766)
    weights = stats.norm.pdf(table[speed], 85, 10) * stats.norm.pdf(table[spin], 15_688, 1788)
    curve = fit.kde("log_mass")
    np.testing.assert_allclose(
        curve[::99], stats.gaussian_kde(table["log_mass"], "silverman", weights)(curve.index[::99]), atol=0.005
    )
    assert "could not be drawn" not in fit.report(tmp_path / "report.html").read_text()


def test_the_particle_filter_agrees_with_the_kalman_filter():
    m = bk.Model()
    m.observe("y", bk.DynamicLinear(m.param("noise", bk.HalfNormal(1)), 0.5, 0, 2, transition=0.9))
    y = m.simulate(30, 1, parameters={"noise": 1})["y"]
    online = bk.ParticleFilter(m, {"noise": 1}, seed=1)
    steps = [row for part in (y[:1], y[1:12], y[12:]) for _, row in online.update({"y": part}).iterrows()]
    mean, variance = 0, 4
    for value, step in zip(y, steps, strict=True):
        error = 4.5 * np.sqrt(2 / step["ess"])  # the noise of this step, and as much again from those before
        assert step["log_predictive"] == pytest.approx(stats.norm.logpdf(value, mean, np.sqrt(variance + 1)), abs=error)
        mean, variance = mean + variance / (variance + 1) * (value - mean), variance / (variance + 1)
        assert [step["mean[0]"], step["sd[0]"]] == pytest.approx([mean, variance**0.5], abs=error * variance**0.5)
        mean, variance = 0.9 * mean, 0.81 * variance + 0.25
    assert online.update({"y": [np.nan]})["sd[0]"].item() == pytest.approx(variance**0.5, rel=error)


def test_the_particle_filter_agrees_with_nuts_on_counts():
    m, data = bk.Model(), {"y": [2, 5, 3, 9, 12]}
    m.observe("y", bk.Poisson(bk.exp(m.param("eta", bk.DynamicLinear(0.1, 0.4, 1, 1)))))
    last, exact = (
        bk.ParticleFilter(m, particles=50_000, seed=1).update(data).iloc[-1],
        m.fit(data, seed=1).states()["eta"].values[:, :, -1],
    )
    assert [last["mean[0]"], last["sd[0]"]] == pytest.approx(
        [exact.mean(), exact.std()], abs=4.5 * exact.std().item() / 2000**0.5
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "metropolis", "proposal": {"theta": lambda now: bk.LogNormal(np.log(now["theta"]), 0.5)}},
        {"method": "metropolis", "proposal": {"theta": lambda now: bk.Uniform(now["theta"] - 0.2, now["theta"] + 0.3)}},
        {"method": "metropolis", "proposal": {"theta": bk.Beta(4, 4)}, "steps": 1},
        {"method": "gibbs", "conditionals": {"theta": bk.Beta(14, 25)}},
        {"method": "grid"},
        {"method": "grid", "grid": {"theta": np.linspace(0, 1, 101)}},
        {"method": "grid", "grid": {"theta": np.linspace(0, 1, 101) ** 2}},
    ],
)
def test_own_proposals_conditionals_and_grids_give_the_beta(options, tmp_path):
    warmup = {} if options["method"] == "grid" else {"warmup": 20}
    fit = bk.load(coin().fit({"y": [13]}, seed=1, **options, **warmup).save(tmp_path / "fit.nc"))
    assert_posterior(fit.summary().loc["theta"], BETA.mean(), BETA.std())


NORMAL_SAMPLE = np.random.default_rng(1).normal(3, 2, 12)


def conjugate_normal():
    """The model, and the exact posterior of its mean, which is a Student t."""
    m, y = bk.Model(), NORMAL_SAMPLE
    variance = m.param("variance", bk.InvGamma(2, 3))
    m.observe("y", bk.Normal(m.param("mu", bk.Normal(0, bk.sqrt(variance))), bk.sqrt(variance)))
    scale = 3 + (y @ y - y.sum() ** 2 / 13) / 2
    return m, stats.t(16, y.sum() / 13, np.sqrt(scale / 8 / 13))


def mean_given_variance(now):
    return bk.Normal(NORMAL_SAMPLE.sum() / 13, np.sqrt(now["variance"] / 13))


def variance_given_mean(now):
    return bk.InvGamma(8.5, 3 + (((NORMAL_SAMPLE - now["mu"]) ** 2).sum() + now["mu"] ** 2) / 2)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gibbs", "conditionals": {"mu": mean_given_variance, "variance": variance_given_mean}},
        {"method": "gibbs", "conditionals": {"mu": mean_given_variance}, "steps": 2},
        {"method": "grid"},
    ],
)
@pytest.mark.slow
def test_two_parameters_by_gibbs_or_on_a_grid(options):
    m, exact = conjugate_normal()
    assert_posterior(m.fit({"y": NORMAL_SAMPLE}, seed=1, **options).summary().loc["mu"], exact.mean(), exact.std())


def test_a_wrong_conditional_is_named_and_corrected():
    m, exact = conjugate_normal()
    slip = {"mu": lambda now: bk.Normal(NORMAL_SAMPLE.mean(), 1), "variance": variance_given_mean}
    with pytest.warns(bk.BayeskitWarning, match="given for 'mu' is not the model's"):
        fit = m.fit({"y": NORMAL_SAMPLE}, "gibbs", conditionals=slip, seed=1, warmup=50)
    assert_posterior(fit.summary().loc["mu"], exact.mean(), exact.std())
    with pytest.raises(bk.ModelError, match="does not keep them"):
        fit.refit()


@pytest.mark.parametrize(
    ("values", "message"), [(np.linspace(0.3, 0.9, 99), "cuts off"), (np.linspace(0, 1, 8), "too coarse")]
)
def test_a_poor_grid_is_reported(values, message):
    with pytest.warns(bk.BayeskitWarning, match=message):
        coin().fit({"y": [13]}, "grid", grid={"theta": values}, seed=1)


def test_a_grid_may_end_where_the_parameter_does():
    fit = coin().fit({"y": [0]}, "grid", grid={"theta": np.linspace(0, 1, 2001)}, seed=1)
    assert_posterior(fit.summary().loc["theta"], stats.beta(1, 38).mean(), stats.beta(1, 38).std())
    assert fit.idata.grid["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize("option", [{"engine": "cmdstan"}, {"passes": {"integration": False}}])
def test_an_option_that_a_method_does_not_use_is_reported(option):
    with pytest.warns(bk.BayeskitWarning, match="had no effect"):
        coin().fit({"y": [13]}, "importance", seed=1, **option)
