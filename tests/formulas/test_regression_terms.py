"""Each kind of term in a formula, against its definition written with NumPy and SciPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import DOUBTFUL_FIT, HIGH_PARETO_K, assert_programs_agree, declared_scores, ignoring, quick_fit
from scipy import integrate, signal, stats
from scipy.interpolate import CubicSpline
from scipy.special import expit

import bayeskit as bk
from bayeskit.language.evaluate import Evaluator

ROWS, AREAS = 48, list("abcdef")
RING = pd.DataFrame(np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0), AREAS, AREAS)
RING.loc["a", "d"] = RING.loc["d", "a"] = 1
KINSHIP = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(6), range(6))), AREAS, AREAS)
MATRICES = {"W": RING, "A": KINSHIP.iloc[::-1]}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    x, z = rng.uniform(0, 3, (2, ROWS))
    y = 5 + np.sin(2 * x) + rng.normal(0, 0.4, ROWS)
    columns = {"x": x, "z": z, "y": y, "v": y + rng.normal(size=ROWS), "e": rng.uniform(0.1, 0.3, ROWS)}
    columns |= {"g": np.repeat(AREAS, 8), "h": rng.choice(AREAS, ROWS), "pair": np.tile(["p", "q"], ROWS // 2)}
    columns |= {"t": np.arange(ROWS), "rank": rng.integers(1, 5, ROWS), "end": y + 1}
    columns |= {"side": np.resize(["none", "left", "right", "interval"], ROWS), "gappy": np.where(z < 0.4, np.nan, z)}
    return pd.DataFrame(columns | {"event": np.arange(ROWS) % 3 > 0}).astype({"event": int})


def at(model, table, **parameters):
    source = model._with_data(table)
    return Evaluator(source.graph, source.data).given({k: np.array(v, float)[None] for k, v in parameters.items()})


def mean_at(model, table, **parameters):
    evaluator = at(model, table, **parameters)
    return evaluator(evaluator.graph["y"].args[0])[0]


def covariance_of(model, table, weights, **parameters):
    """Of the mean in each row, which is linear in some independent normal weights."""
    evaluator = at(model, table, **parameters)
    declared = evaluator.graph[weights]
    sds = np.broadcast_to(evaluator(declared.args[1])[0], evaluator.data.shape(declared.shape))
    draws = {name: np.array(value, float)[None] for name, value in parameters.items()} | {weights: np.diag(sds)}
    means = evaluator.given(draws)(evaluator.graph["y"].args[0])
    return means.T @ means


def assert_scores(model, table, parameters, expected):
    np.testing.assert_allclose(declared_scores(model, table, parameters), expected, atol=1e-8)


LAW = stats.norm(5, 0.7)
ADDITIONS = {
    "weights(e)": lambda t: t["e"] * LAW.logpdf(t["y"]),
    "se(e, sigma=TRUE)": lambda t: stats.norm(5, np.hypot(0.7, t["e"])).logpdf(t["y"]),
    "trunc(lb=2, ub=end)": lambda t: LAW.logpdf(t["y"]) - np.log(LAW.cdf(t["end"]) - LAW.cdf(2)),
    "cens(side, end)": lambda t: np.log(
        np.choose(t["t"] % 4, [LAW.pdf(t["y"]), LAW.cdf(t["y"]), LAW.sf(t["y"]), LAW.cdf(t["end"]) - LAW.cdf(t["y"])])
    ),
}


@pytest.mark.parametrize("addition", ADDITIONS)
def test_an_addition_to_the_outcome(table, addition):
    model = bk.regression(f"y | {addition} ~ 1")
    assert_scores(model, table, {"coef": [5], "sigma": 0.7}, ADDITIONS[addition](table))


def test_arma_residuals_are_filtered_within_each_series(table):
    model, residuals = bk.regression("y ~ 1 + arma(t, g, p=2, q=2)"), table["y"].to_numpy().reshape(6, 8) - 5
    innovations = signal.lfilter([1, -0.5, 0.2], [1, 0.3, 0.1], residuals).ravel()
    truth = {"coef": [5], "sigma": 0.7, "ar": [0.5, -0.2], "ma": [0.3, 0.1]}
    assert_scores(model, table, truth, stats.norm(0, 0.7).logpdf(innovations))


def test_correlated_residuals_are_multivariate_normal(table):
    correlation, sds = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]), np.array([0.7, 1.2, 2])
    truth = {"coef_y": [5], "coef_v": [4], "coef_z": [1], "rescor": correlation}
    truth |= dict(zip(["sigma_y", "sigma_v", "sigma_z"], sds, strict=True))
    expected = stats.multivariate_normal([5, 4, 1], correlation * np.outer(sds, sds)).logpdf(table[["y", "v", "z"]])
    assert declared_scores(bk.regression("mvbind(y, v, z) ~ 1"), table, truth).sum() == pytest.approx(expected.sum())


def test_a_mixture_with_a_formula_for_its_weight(table):
    model, share = bk.regression(["y ~ 1", "theta2 ~ x"], "mixture(gaussian, student)"), expit(0.3 - table["x"])
    truth = {"centres": [4, 6], "sigma1": 0.5, "sigma2": 1, "nu2": 3, "coef_theta2": [0.3, -1]}
    expected = (1 - share) * stats.norm(4, 0.5).pdf(table["y"]) + share * stats.t(3, 6).pdf(table["y"])
    assert_scores(model, table, truth, np.log(expected))


def test_a_family_of_ones_own_takes_a_formula_for_each_parameter(table):
    family = bk.custom_family(bk.Logistic, {"mu": "identity", "sigma": "log"})
    expected = stats.logistic(5 + 0.1 * table["x"], np.exp(-0.2 * table["z"])).logpdf(table["y"])
    truth = {"coef": [5, 0.1], "coef_sigma": [0, -0.2]}
    assert_scores(bk.regression(["y ~ x", "sigma ~ z"], family), table, truth, expected)


def test_a_nonlinear_formula_is_its_arithmetic(table):
    model = bk.regression(["y ~ a * exp(-b * x^2)", "a ~ z", "b ~ 1"], nonlinear=True)
    expected = (2 + 3 * table["z"]) * np.exp(-0.4 * table["x"] ** 2)
    np.testing.assert_allclose(mean_at(model, table, coef_a=[2, 3], coef_b=[0.4]), expected)


def test_coxs_density_is_the_hazard_times_the_survival(table):
    model, logs = bk.regression("y | cens(1 - event) ~ x", "cox"), np.array([-1, 0.5, 0, 1, -0.5, 0.3, 0.2])
    evaluator = at(model, table, baseline=logs)
    knots, hazards = evaluator.data.values["knots"], evaluator(evaluator.graph["hazard"].value)[0]
    assert integrate.trapezoid(hazards, knots) == pytest.approx(1)
    risk, y = np.exp(0.2 + 0.3 * table["x"]), table["y"]
    exposure = [integrate.quad(np.interp, 0, end, (knots, hazards), points=knots[knots < end])[0] for end in y]
    expected = table["event"] * np.log(risk * np.interp(y, knots, hazards)) - risk * exposure
    assert_scores(model, table, {"coef": [0.2, 0.3], "baseline": logs}, expected)


def test_a_monotonic_slope_is_the_average_step(table):
    found = mean_at(bk.regression("y ~ mo(rank)"), table, coef=[5, 2], steps_mo_rank=[0.5, 0.1, 0.4])
    np.testing.assert_allclose(found, 5 + 2 * 3 * np.array([0, 0.5, 0.6, 1])[table["rank"] - 1])


def test_a_mismeasured_predictor_has_its_conditional_distribution(table):
    model, fixed = bk.regression("y ~ 0 + me(x, e)"), {"coef": [1], "mean_me_x": 2, "sd_me_x": 0.5}
    precision = 1 / 0.5**2 + 1 / table["e"] ** 2
    centre, above = (mean_at(model, table, z_me_x=np.full(ROWS, z), **fixed) for z in (0, 1))
    np.testing.assert_allclose(centre, (2 / 0.5**2 + table["x"] / table["e"] ** 2) / precision)
    np.testing.assert_allclose(above - centre, precision**-0.5)


def test_members_share_one_set_of_effects(table):
    effects = pd.Series(np.arange(6.0), AREAS)
    found = mean_at(bk.regression("y ~ 0 + (1 | mm(g, h, weights=cbind(x, z)))"), table, effect_mm_g_h=effects)
    first, second = (effects[table[name]].to_numpy() for name in "gh")
    np.testing.assert_allclose(found, (table["x"] * first + table["z"] * second) / (table["x"] + table["z"]))


def test_tied_effects_are_one_vector_for_each_level(table):
    model, effects = bk.regression(["y ~ 0 + (1 | p | g)", "sigma ~ 0 + (1 | p | g)"]), np.arange(12).reshape(6, 2) / 5
    expected = stats.norm(np.repeat(effects[:, 0], 8), np.repeat(np.exp(effects[:, 1]), 8)).logpdf(table["y"])
    assert_scores(model, table, {"effect_g": effects}, expected)
    assert model.priors(table).loc["cor_g", "prior"] == "LKJCorr(2)"


COUNTS = np.diag(RING.sum())
INTRINSIC = np.linalg.pinv(COUNTS - RING.to_numpy())


@pytest.mark.parametrize(
    "term, weights, parameters, expected",
    [
        ("(1 | gr(g, cov=A))", "weights_g", {"sd_g": 2}, KINSHIP.to_numpy()),
        ("car(W, gr=g)", "weights_car", {"sd_car": 2, "car": 0.7}, np.linalg.inv(COUNTS - 0.7 * RING)),
        ("car(W, gr=g, type='icar')", "weights_car", {"sd_car": 2}, INTRINSIC),
        (
            "car(W, gr=g, type='bym2')", "weights_car", {"sd_car": 2, "rho_car": 0.7},
            0.7 * INTRINSIC / stats.gmean(INTRINSIC.diagonal()) + 0.3 * np.eye(6),
        ),
    ],
)  # fmt: skip
def test_related_levels_have_their_covariance(table, term, weights, parameters, expected):
    found = covariance_of(bk.regression(f"y ~ 0 + {term}", data2=MATRICES), table, weights, **parameters)
    np.testing.assert_allclose(found[::8, ::8], 4 * expected, atol=1e-10)


def kernel(first, second, sd, length):
    return sd**2 * np.exp(-0.5 * ((first[:, None] - second) ** 2).sum(axis=2) / length**2)


@pytest.mark.parametrize("options, weights", [("", "z_gp_x_z"), (", k=25, c=1", "weights_gp_x_z")])
def test_a_gaussian_process_has_the_squared_exponential_kernel(table, options, weights):
    model, points = bk.regression(f"y ~ 0 + gp(x, z{options})"), table[["x", "z"]].to_numpy()
    found = covariance_of(model, table, weights, sd_gp_x_z=2, lscale_gp_x_z=0.7)
    np.testing.assert_allclose(found, kernel(points, points, 2, 0.7), atol=1e-4)


def test_a_smooths_weights_are_penalised_by_its_squared_second_derivative():
    """So the integrals of the products of the second derivatives of its basis are a multiple of the identity."""
    x = np.linspace(0, 1, 400)
    basis = bk.regression("y ~ s(x, bs='cr', k=7)")._bind({"x": x, "y": np.sin(x)}).values["Z_s_x"]
    bends = CubicSpline(x, basis)(x, 2)
    penalty = integrate.trapezoid(bends[:, :, None] * bends[:, None], x, axis=0)
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(5), atol=5e-3)


def test_a_prior_on_one_term_is_one_plain_statement():
    code = bk.regression(["y ~ x + z", "sigma ~ z"], priors={"x": bk.Normal(1, 2), "coef_sigma[z]": bk.Cauchy(0, 3)})
    assert "coef[which_is_x] ~ normal(1, 2);" in code.stan_code()
    assert "coef_sigma[which_is_sigma_z] ~ cauchy(0, 3);" in code.stan_code()


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ s(pair)", {}, "pair"),
        ("y ~ s(rank)", {}, "smaller k"),
        ("y ~ s(x, bs='cc')", {}, "tp"),
        ("y ~ gp(x, c=2)", {}, "as k= too"),
        ("y ~ mo(x)", {}, "whole number"),
        ("y ~ ar(x)", {}, "Sort the rows"),
        ("y ~ mi(gappy)", {}, "gappy"),
        ("y ~ car(W, gr=g)", {}, "data2"),
        ("y ~ car(A, gr=g)", {"data2": MATRICES}, "1 for neighbours"),
        ("y ~ (1 | gr(g, cov=W))", {"data2": MATRICES}, "no covariance"),
        ("y ~ (1 | gr(g, cov=A))", {"data2": {"A": KINSHIP.iloc[1:, 1:]}}, "'a'"),
        (["y ~ x", "zi ~ x"], {}, "no parameter 'zi'"),
        (["y ~ x", "quantile = 2"], {"family": "asym_laplace"}, "below 1"),
        ("y ~ a * x", {"nonlinear": True}, "a formula for each parameter"),
        ("y | se(e) ~ x", {"family": "poisson"}, "gaussian and student"),
        ("y | trunc(lb=5) ~ x", {}, "row"),
        ("y ~ 1", {"priors": {"coef": "horseshoe"}}, "is for slopes"),
    ],
)
def test_mistakes_are_named(table, formula, options, message):
    with pytest.raises((bk.ModelError, bk.DataError), match=message):
        bk.regression(formula, **options).priors(table)


FORMULAS = {
    "additions": ("y | cens(side, end) + weights(e) + trunc(lb=0.4) ~ x", {}),
    "se": ("y | se(e) ~ x + (1 | g)", {}),
    "smooths": ("y ~ pair + s(x, by=pair, k=5) + t2(x, z, k=3)", {}),
    "exact gp": ("y ~ gp(rank)", {}),
    "Hilbert gp": ("y ~ gp(x, k=8)", {}),
    "latent": ("y ~ mo(rank) + me(x, e)", {}),
    "imputed": (["y ~ mi(gappy)", "gappy | mi() ~ x"], {}),
    "series": ("y ~ x + arma(gr=pair)", {}),
    "areas": ("y ~ car(W, gr=g, type='bym2') + (1 | gr(h, cov=A))", {"data2": MATRICES}),
    "members": ("y ~ (1 + x | mm(g, h))", {}),
    "several outcomes": ("mvbind(y, v) ~ x + (1 | p | g)", {}),
    "nonlinear": (["y ~ a + b * sin(2 * x)", "a ~ 1 + (1 | g)", "b ~ 1", "sigma ~ z"], {"nonlinear": True}),
    "mixture": ("y ~ x", {"family": "mixture(gaussian, gaussian)"}),
    "own family": ("y ~ x", {"family": bk.custom_family(bk.Logistic, {"mu": "identity", "sigma": "log"})}),
    "cox": ("y | cens(1 - event) ~ x", {"family": "cox"}),
    "horseshoe": ("y ~ x + z + e", {"priors": {"coef": "horseshoe"}}),
    "R2D2": ("y ~ x + z + e", {"priors": {"coef": "R2D2"}}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_its_stan_agrees_with_numpy(table, name, engine):
    formula, options = FORMULAS[name]
    near_one = table.assign(y=table["y"] / 5, end=table["end"] / 5)  # or the random points are far out in the tails
    assert "y_rep" in assert_programs_agree(bk.regression(formula, **options), near_one, engine)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_a_saved_fit_predicts_as_before_and_cross_validates(table, name, tmp_path):
    formula, options = FORMULAS[name]
    fit, new = quick_fit(bk.regression(formula, **options), table), table.drop(columns=["y", "v"]).dropna().head(5)
    with ignoring(HIGH_PARETO_K):
        predicted = fit.predict(new, seed=1)
        assert bk.load(fit.save(tmp_path / "fit.nc")).predict(new, seed=1).equals(predicted)
        assert np.isfinite(fit.loo().elpd)
    assert (np.abs(predicted["y"].median(["chain", "draw"]) - 5) < 2).all()


@pytest.mark.slow
def test_an_exact_process_predicts_new_points_by_kriging(table):
    pinned = {"sd_gp_x": 1, "lscale_gp_x": 0.5, "sigma": 0.4}
    priors = {name: bk.LogNormal(np.log(value), 1e-3) for name, value in pinned.items()}
    seen, new = table.head(12).assign(y=lambda t: t["y"] - 5), np.array([[0.1], [1.7], [3.4], [9]])
    drawn = bk.regression("y ~ 0 + gp(x)", priors=priors).fit(seen, seed=1).predict({"x": new[:, 0]}, seed=1)["y"]
    x = seen[["x"]].to_numpy()
    weights = np.linalg.solve(kernel(x, x, 1, 0.5) + 0.16 * np.eye(12), kernel(x, new, 1, 0.5))
    sds = np.sqrt(1.16 - (weights * kernel(x, new, 1, 0.5)).sum(axis=0))
    error = 4 / np.sqrt(2000)
    np.testing.assert_array_less(np.abs(drawn.mean(["chain", "draw"]) - seen["y"] @ weights) / sds, error)
    np.testing.assert_allclose(drawn.std(["chain", "draw"]), sds, rtol=error)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooths", "Hilbert gp", "latent", "nonlinear", "horseshoe", "R2D2"])
def test_the_default_priors_give_the_same_fit_in_any_units(table, name):
    formula, options = FORMULAS[name]
    moved = table.assign(y=1e5 * table["y"], z=1e-4 * table["z"])
    with ignoring(DOUBTFUL_FIT):
        first, second = (
            bk.regression(formula, **options).fit(own, seed=1).predict(seed=1)["y"] for own in (table, moved)
        )
    gaps = (first - second / 1e5).mean(["chain", "draw"]) / first.std(["chain", "draw"])
    np.testing.assert_array_less(np.abs(gaps), 4.5 * np.sqrt(2 / 2000))
