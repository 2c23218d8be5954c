"""The survey models against SciPy, numerical integration and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import DOUBTFUL_FIT, assert_calibrated, assert_engine_agrees, ignoring, quick_fit, scores
from scipy import integrate, stats
from scipy.interpolate import BSpline

import bayeskit as bk
from bayeskit.engines.calls import RunInStan
from bayeskit.inference.starts import starting_points
from bayeskit.language.evaluate import Evaluator
from bayeskit.language.layout import Layout
from bayeskit.models.surveys import kernel, likelihood, simulated

KNOWN = {f"g{k}": size for k, size in enumerate((2e3, 4e3, 8e3, 3e3, 6e3, 1e4))}


@pytest.fixture(scope="module")
def survey():
    return bk.datasets.survey(300, seed=1)


def random_mixing(count=300, seed=1, hidden=5e3):
    rng = np.random.default_rng(seed)
    degree = rng.lognormal(5.5, 0.6, count)
    sizes = KNOWN | {"hidden": hidden}
    return pd.DataFrame(
        {name: rng.negative_binomial(degree * size / 1e6 / 0.5, 1 / 1.5) for name, size in sizes.items()}
    )


def in_stan(function, *args, shape):
    return RunInStan(function._operation.source)(1, [np.asarray(arg, dtype=float)[None] for arg in args], shape, None)[
        0
    ]


def test_the_closed_form_kernel_is_the_integral():
    age, width, mean, sd, total = (
        np.array([20.0, 70]),
        np.array([9.0, 18]),
        np.array([30, 55.0, 64]),
        np.array([8, 15.0, 11]),
        np.array([0.2, 0.4, 0.1]),
    )
    exact = [
        [
            integrate.quad(
                lambda a, i=i, k=k: total[k] * stats.norm.pdf(a, mean[k], sd[k]) * stats.norm.pdf(a, age[i], width[i]),
                -100,
                200,
            )[0]
            for k in range(3)
        ]
        for i in range(2)
    ]
    args = (width, np.subtract.outer(age, mean) ** 2, sd, total)
    np.testing.assert_allclose(in_stan(kernel._function("kernel_overlap"), *args, shape=(2, 3)), exact, rtol=1e-7)
    np.testing.assert_allclose(kernel.overlap(*args), exact, rtol=1e-7)


def test_the_stan_spline_basis_is_scipys():
    knots, age = np.pad(kernel._US_DECILES, 3, "edge"), np.array([0, 7.8, 18, 45.4, 63.2, 100.99])
    found = in_stan(kernel._function("spline_basis"), age, knots, shape=(6, 13))
    np.testing.assert_allclose(found, BSpline.design_matrix(age, knots, 3).toarray(), atol=1e-9)


@pytest.mark.parametrize("top", [1, 10, 95])
def test_top_coding_is_the_tail_probability(top):
    for mean, omega in ((0.01, 1.1), (0.5, 3), (2, 60), (90, 1.5), (400, 8)):
        exact = stats.nbinom.logsf(top - 1, mean / (omega - 1), 1 / omega)
        found = in_stan(likelihood.top_coded_function(top), mean / (omega - 1), omega, shape=())
        assert found == pytest.approx(exact, rel=1e-6, abs=1e-6)


def test_missing_and_top_coded_answers_in_the_likelihood():
    model = bk.models.scale_up({"a": 100, "b": 300}, population=1e4, top_code=10)
    missing, above = r"1 of 4 answers are missing \(b: 1\)", "1 answers are above top_code=10, up to 14"
    with pytest.warns(bk.BayeskitWarning, match=missing), pytest.warns(bk.BayeskitWarning, match=above):
        data = model._bind({"a": [0, 14], "b": [np.nan, 3]})
    at = Evaluator(model._graph, data).given(
        {"degree": np.array([[100.0, 200]]), "inverse_omega": np.array([[0.5, 0.25]])}
    )
    exact = [stats.nbinom.logpmf(0, 1, 0.5), 0, stats.nbinom.logsf(9, 2, 0.5), stats.nbinom.logpmf(3, 2, 0.25)]
    np.testing.assert_allclose(scores(at)[0], exact)


@pytest.mark.parametrize("name", ["scale_up", "mixing_matrix", "age_kernel", "zeros"])
def test_restating_in_totals_keeps_the_posterior(name, survey, engine):
    table = survey.table.head(12).astype({"Linda": float})
    if name == "zeros":
        model, table = bk.models.scale_up({"Linda": 1}, population=300), table.assign(Linda=0)
    else:
        table.loc[0, "Linda"], table.loc[1, "Mark"], table.loc[2, "Mark"] = np.nan, 30, 17
        args = ({"Linda": 3e3, "Mark": 5e3}, ["Kyle"], 1e6) if name == "scale_up" else (survey.profiles,)
        model = getattr(bk.models, name)(*args, top_code=20)
    with ignoring("above top_code", "answers are missing"):
        data = model._bind(table)
    graph = model._source(data).fast()
    plain, passed = Layout(model._graph, data), Layout(graph, graph.completed(data))
    # The same random numbers give the same parameters, and the change of coordinates has unit Jacobian.
    ours, theirs = (
        starting_points(model._graph, own, model._tuning().start(data), 4, np.random.default_rng(1))
        for own in (passed, plain)
    )
    assert np.ptp(passed.log_density(ours) - plain.log_density(theirs)) < 1e-8
    assert_engine_agrees(graph, graph.completed(data), engine)


def test_the_density_stays_smooth_as_answers_become_poisson():
    model = bk.models.scale_up({"a": 100}, population=1e4)
    data = model._bind({"a": [20, 31]})
    graph = model._source(data).fast()
    layout = Layout(graph, graph.completed(data))
    points = np.full((4, layout.size), 3.0)
    points[:, layout.slices["inverse_omega"]] = np.arange(26, 30)[:, None]
    # Only the prior and its Jacobian still change, by a half for each unit of the logit.
    np.testing.assert_allclose(np.diff(layout.log_density(points)), -0.5, atol=1e-3)


@pytest.fixture(scope="module")
def scale_up_fit():
    return bk.models.scale_up(KNOWN, ["hidden"], 1e6).fit(random_mixing(), seed=1, draws=2000)


def test_scale_up_finds_the_hidden_size(scale_up_fit):
    table, size = random_mixing(), scale_up_fit.posterior["size"].sel(group="hidden")
    assert abs(size.mean() - 5e3) < 3 * size.std()
    degree = table[list(KNOWN)].sum(axis=1) * 1e6 / sum(KNOWN.values())
    np.testing.assert_allclose(scale_up_fit.degrees()["killworth"], degree)
    assert scale_up_fit.sizes().loc["hidden", "killworth"] == pytest.approx(1e6 * table["hidden"].sum() / degree.sum())
    assert all(
        value[0, 0].size <= 300
        for group in ("posterior", "sample_stats")
        for value in scale_up_fit.idata[group].values()
    )
    assert not hasattr(scale_up_fit.idata, "log_likelihood")


@pytest.mark.slow
def test_hiding_a_group_agrees_with_a_new_fit(scale_up_fit):
    others = {name: size for name, size in KNOWN.items() if name != "g5"}
    with ignoring(DOUBTFUL_FIT):
        refit = bk.models.scale_up(others, ["hidden", "g5"], 1e6).fit(random_mixing(), seed=1)
    exact, ours = np.log(refit.sizes().loc["g5"] / KNOWN["g5"]), np.log(scale_up_fit.hide_one().loc["g5"])
    sd = (exact["sampling 95%"] - exact["sampling 5%"]) / 3.29
    assert ours["ratio"] == pytest.approx(exact["mean"], abs=0.25 * sd)
    assert ours["95%"] - ours["5%"] == pytest.approx(3.29 * sd, rel=0.2)


def test_weights_reach_the_summaries():
    table = random_mixing(100).assign(w=lambda t: np.where(t["hidden"] > 1, 3, 1))
    fit = quick_fit(bk.models.scale_up(KNOWN, "hidden", 1e6, weights="w"), table)
    degrees, killworth = fit.degrees()["mean"], fit.degrees()["killworth"]
    expected = degrees.mean() * np.average(killworth, weights=table["w"]) / killworth.mean()
    assert fit.mean_degree().loc["all", "mean"] == pytest.approx(expected)
    assert fit.sizes().loc["hidden", "mean"] > 1.2 * fit.posterior["size"].mean()
    table["w"] = np.where(table["g5"] > 3, 5, 1)
    checked = quick_fit(bk.models.scale_up(KNOWN, population=1e6, weights="w"), table).hide_one().loc["g5"]
    others = {name: size for name, size in KNOWN.items() if name != "g5"}
    refit = quick_fit(bk.models.scale_up(others, "g5", 1e6, weights="w"), table).sizes().loc["g5"] / KNOWN["g5"]
    assert checked["ratio"] == pytest.approx(refit["mean"], abs=(refit["sampling 95%"] - refit["sampling 5%"]) / 3.29)


def test_intervals_carry_the_design_effect_and_the_known_groups_errors():
    table = random_mixing(150).assign(w=np.random.default_rng(1).lognormal(0, 1, 150))
    fit = quick_fit(bk.models.scale_up(KNOWN, "hidden", 1e6, weights="w"), table, draws=200)
    killworth, row = fit.degrees()["killworth"], fit.mean_degree().iloc[0]
    linearised = np.linalg.norm(table["w"] * (killworth - np.average(killworth, weights=table["w"]))) / table["w"].sum()
    assert (row["95%"] - row["5%"]) / 3.29 == pytest.approx(linearised, rel=0.25)

    misreported = dict(zip(KNOWN, np.array(list(KNOWN.values())) * np.exp(np.resize([0.5, -0.5], 6)), strict=True))
    fit = quick_fit(bk.models.scale_up(misreported, "hidden", 1e6), table)
    size, checked = np.log(fit.sizes().iloc[0]), fit.hide_one()
    assert size["95%"] - size["5%"] > 3.29 * 0.5 > 2 * (size["sampling 95%"] - size["sampling 5%"])
    assert ((checked["total 5%"] < 1) & (checked["total 95%"] > 1)).all()
    assert not ((checked["5%"] < 1) & (checked["95%"] > 1)).any()


@pytest.mark.filterwarnings("ignore:.*answers are missing")
def test_a_missing_answer_is_no_observation_after_the_fit(tmp_path):
    table = random_mixing(20).astype(float)
    table.loc[:9, "g5"] = np.nan
    fit = bk.load(quick_fit(bk.models.scale_up(KNOWN, population=1e6), table).save(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(fit.idata["observed_data"]["answers"], table[list(KNOWN)])
    assert len(fit._loo.elpd_i) == 110
    expected = fit.posterior["degree"].values[..., :10].mean() * KNOWN["g5"] / 1e6
    assert fit.predict(seed=1)["answers"].values[..., :10, -1].mean() == pytest.approx(expected, rel=0.2)
    assert fit.plot("predictive").axes


def test_simulated_answers_are_fitted_with_the_fitting_models_constants(survey):
    simulated = bk.models.scale_up(KNOWN, population=1e6).simulate(5, seed=1)
    assert bk.models.scale_up(KNOWN, population=1e7)._bind(simulated).values["population"] == 1e7
    simulated = bk.models.age_kernel(survey.profiles, "constant").simulate(survey.table.head(5), seed=1)
    for model in (bk.models.age_kernel(survey.profiles), bk.models.mixing_matrix(survey.profiles, np.array([25, 45]))):
        ours, direct = model._bind(simulated), model._bind(survey.table.head(5))
        assert ours.with_values({"answers": direct.values["answers"]}).digest() == direct.digest()


def test_a_replaced_prior_keeps_the_parameters_limits(survey):
    priors = {"inverse_omega": bk.HalfNormal(1), "size": bk.Normal(0, 1e4), "log_degree_sd": bk.Uniform(-1, 1)}
    code = bk.models.scale_up(KNOWN, "hidden", 1e6, priors=priors).stan_code()
    assert "vector<lower=0, upper=1>[7] inverse_omega" in code
    assert "vector<lower=0, upper=population>" in code
    assert "real<lower=0, upper=1> log_degree_sd" in code
    with pytest.raises(bk.ModelError, match="'gender_mixing' is a simplex, and Beta is not"):
        bk.models.age_kernel(survey.profiles, priors={"gender_mixing": bk.Beta(2, 2)})


@pytest.mark.slow
def test_the_kernel_recovers_its_truth_and_reports(tmp_path):
    survey = bk.datasets.survey(seed=1)  # with only 300 respondents, the priors pull the degrees down by about 3%
    fit = quick_fit(bk.models.age_kernel(survey.profiles, weights="weight"), survey.table, draws=200)
    ages, truth = np.array([25, 45, 65]), survey.truth
    for draws, value in (
        (fit.posterior["gender_mixing"], truth["gender_mixing"]),
        (fit.bandwidth(ages), truth["bandwidth"](ages)),
    ):
        assert (abs(draws.mean(("chain", "draw")) - value) < 3.5 * draws.std(("chain", "draw"))).all()
    # All degrees share one error of scale, so the mean and the deviations from it are checked apart.
    errors = np.log(fit.posterior["degree"].values.reshape(400, -1) / truth["degree"])
    shared = errors.mean(axis=1, keepdims=True)
    assert abs(shared.mean()) < 3.5 * shared.std()
    assert stats.kstest((errors < shared).mean(axis=0), "uniform").pvalue > 1e-3
    assert fit.degrees()["mean"].corr(pd.Series(truth["degree"])) > 0.8
    np.testing.assert_allclose(fit.kernel(50).sum(("alter_gender", "alter_age")).median(), 1, atol=0.02)
    back = bk.load(fit.save(tmp_path / "fit.nc"))
    page = back.report(tmp_path / "report.html").read_text()
    assert all(f'id="{name}"' in page for name in ("degrees", "kernel", "bandwidth", "overdispersion", "hide_one"))
    assert "could not be drawn" not in page
    assert back.predict({"age": [33.5], "gender": ["F"]})["answers"].shape == (2, 200, 1, 20)


def test_the_mixing_matrix_recovers_its_own_simulation(survey):
    model = bk.models.mixing_matrix(survey.profiles, ego_ages=[45], alter_ages=[40])
    mixing = np.array([[0.4, 0.15, 0.3, 0.15], [0.1, 0.5, 0.1, 0.3], [0.3, 0.1, 0.45, 0.15], [0.1, 0.3, 0.1, 0.5]])
    data = model.simulate(survey.table, 1, parameters={"mixing": mixing, "log_degree_mean": 6, "log_degree_sd": 0.5})
    fit = quick_fit(model, data, draws=200)
    draws = fit.posterior["mixing"]
    assert (abs(draws.mean(("chain", "draw")) - mixing) < 3.5 * draws.std(("chain", "draw"))).all()
    np.testing.assert_allclose(fit.gender_mixing(), [[0.575, 0.425], [0.4, 0.6]], atol=0.05)
    assert len(fit.plot("mixing").axes) == 4


@pytest.mark.slow
def test_a_small_kernel_is_calibrated(survey):
    model = bk.models.age_kernel(survey.profiles.only([survey.profiles.groups[k] for k in (0, 1, 6, 7, 12)]))
    assert_calibrated(model, survey.table.head(30), 150, chains=1, draws=400, warmup=200)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("Linda", -1, "negative count in row 2"),
        ("Linda", 1.5, "fractional count in row 2"),
        ("age", 999, "impossible age in row 2"),
        ("gender", "3", r"not understood \('3'\) in row 2"),
    ],
)
def test_bad_answers_are_named(survey, column, value, message):
    table = survey.table.astype(object)
    table.loc[2, column] = value
    with pytest.raises(bk.DataError, match=f"'{column}'.*{message}"):
        bk.models.age_kernel(survey.profiles).fit(table)


def test_unknown_groups_spellings_and_heaps(survey):
    model = bk.models.age_kernel(survey.profiles, "constant")
    with pytest.raises(bk.DataError, match="no column for the group 'Mark'.*'Marc'"):
        model.fit(survey.table.rename(columns={"Mark": "Marc"}))
    table = survey.table.head(6).drop(columns="gender").assign(Sex=["F", "woman", "FEMALE", "m", "Man ", "male"])
    assert list(model._bind(table).values["male"]) == [0, 0, 0, 1, 1, 1]
    with pytest.warns(bk.BayeskitWarning, match="top_code=50"):
        model._bind(table.assign(Linda=50))


def test_profiles_from_counts_and_the_warning_on_adult_groups():
    population = {"age": ["Total", *range(50), "50+"], "female": [0, *[100] * 50, 50], "male": [100] * 52}
    groups = {"group": ["a", "a", "b"], "sex": ["F", "F", "M"], "age": [30, 50, 10], "count": [10, 5, 20]}
    profiles = bk.models.age_profiles(groups, population)
    assert profiles.table.values.tolist() == [["a", "female", 40, 10, 0.2, 15], ["b", "male", 10, 0, 0.2, 20]]
    with pytest.warns(bk.BayeskitWarning, match="No member of 'a' is under 14.*inflate degrees"):
        bk.models.age_kernel(profiles)
    assert profiles.only(["b"]).table.values.tolist() == profiles.table.values.tolist()[1:]
    with pytest.raises(bk.DataError, match="ages jump from 10 to 30.*single year"):
        bk.models.age_profiles(groups, {"age": [10, 30, 50], "female": [100] * 3, "male": [100] * 3})
    with pytest.raises(bk.DataError, match="'total'.*not a head count"):
        bk.models.age_kernel(profiles.table.assign(total=5000))
    with pytest.raises(bk.DataError, match="same units"):
        bk.models.age_profiles(groups | {"count": [10, 500, 20]}, population)


def test_real_names_give_the_published_profiles(reference):
    births = bk.read_table(reference / "ard" / "ssa_names.csv").set_axis(
        ["year", "rank", "male", "male %", "female", "female %"], axis=1
    )
    population = bk.read_table(reference / "ard" / "pop_age_2013.csv")
    published = simulated._NAMES
    tables = []
    for i, name in enumerate(published):
        gender = ("female", "male")[i // 6]
        rows = births[(births[gender] == name) & (births["year"] >= 1915)]
        age = 2016 - rows["year"].to_numpy()
        alive = np.append(population[gender.title()].to_numpy()[1:], 1e4)[age]
        tables.append(
            pd.DataFrame(
                {"group": name, "gender": gender, "age": age, "count": alive * rows[f"{gender} %"].to_numpy() / 100}
            )
        )
    whole = pd.concat([population, pd.DataFrame({"Numbers": ["101"], "Male": 1e4, "Female": 1e4})])
    table = bk.models.age_profiles(pd.concat(tables), whole).table.set_index("group")
    np.testing.assert_allclose(table[["mean", "sd"]], list(published.values()), atol=0.06)
