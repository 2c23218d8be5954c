"""Releases as published, joint probes, and the light-curve model's optional parts."""

import gzip

import numpy as np
import pandas as pd
import pytest
from astropy import cosmology as astropy
from astropy.io import fits
from helpers import DOUBTFUL_FIT, ROOT, assert_posterior, ignoring, quick_fit, scores
from scipy import integrate, stats
from supernova_truth import TRUTH, at_truth, joint

import bayeskit as bk
from bayeskit.compiler.passes import Choices
from bayeskit.inference.starts import in_sampled_coordinates
from bayeskit.language.layout import Layout

candle, supernova = bk.models.standard_candle, bk.models.supernova
UNIVERSE = astropy.FlatLambdaCDM(67.8, 0.3)
FLAT = {name: value for name, value in TRUTH.items() if name != "w"}


@pytest.fixture
def light_curves():
    return bk.read_table(ROOT / "data" / "supernovae.txt").iloc[::40].reset_index(drop=True)


def diagram(count=12):
    """Distance moduli, and their total covariance."""
    z = np.linspace(0.05, 1.2, count)
    covariance = 0.01 * np.eye(count) + 0.004 * np.exp(-np.abs(np.subtract.outer(z, z)))
    moduli = np.random.default_rng(1).multivariate_normal(UNIVERSE.distmod(z).value, covariance)
    return pd.DataFrame({"zHD": z, "MU": moduli, "MUERR": 0.1}), covariance


def desi(reference):
    return reference / "bao" / "desi_dr2_mean.txt", reference / "bao" / "desi_dr2_cov.txt"


def assert_reproduces(fit, published):
    for name, (mean, sd) in published.items():
        row = fit.summary(name).iloc[0]
        assert row["mean"] == pytest.approx(mean, abs=0.2 * sd), name
        assert row["sd"] == pytest.approx(sd, rel=0.15), name


RELEASES = {
    "Union3": ("flat_lcdm", "union3.fits", None, False, {"Omega_m": (0.358, 0.027)}),
    "Union3 as text": ("flat_wcdm", "union3_lcparam_full.txt", "union3_mag_covmat.txt", False, {"w": (-0.77, 0.17)}),
    "DES": ("flat_lcdm", "DES-Dovekie_HD.csv", "DES-Dovekie_STATONLY.npz", False, {"Omega_m": (0.349, 0.011)}),
    "DESI": ("flat_lcdm", None, None, True, {"Omega_m": (0.298, 0.009)}),
    "Union3 and DESI": ("flat_lcdm", "union3.fits", None, True, {"Omega_m": (0.304, 0.008)}),
    "the same, w": ("flat_wcdm", "union3.fits", None, True, {"Omega_m": (0.298, 0.009), "w": (-0.865, 0.052)}),
}


@pytest.mark.parametrize("case", RELEASES)
def test_each_release_gives_the_posterior_of_its_own_likelihood(reference, case):
    cosmology, table, matrix, has_bao, published = RELEASES[case]
    table, matrix = (name and reference / "supernovae" / name for name in (table, matrix))
    model = candle(cosmology, scatter=False, covariance=matrix, bao=desi(reference) if has_bao else None)
    with ignoring(DOUBTFUL_FIT):
        fit = model.fit(table, seed=1)
    assert_reproduces(fit, published)
    if case == "Union3":
        assert fit.chi_squared().loc["total", "chi_squared"] == pytest.approx(24.0, abs=0.1)
        assert "Chi-squared is 24.0 on 20 degrees of freedom" in str(fit.diagnose())


def test_plancks_distance_priors_alone_give_plancks_parameters():
    """Planck 2018 results VI, table 2, for TT,TE,EE+lowE."""
    published = {"H0": (67.27, 0.60), "Omega_m": (0.3166, 0.0084), "r_d": (147.05, 0.30)}
    assert_reproduces(candle("flat_lcdm", cmb="planck2018").fit(seed=1), published)


def test_cepheid_hosts_give_the_published_hubble_constant(reference):
    """Brout et al. (2022) give 73.6 +/- 1.1, with a covariance that is not among the reference files."""
    table = reference / "supernovae" / "Pantheon+SH0ES.dat"
    with ignoring(DOUBTFUL_FIT, "repeats some supernovae", "below z_min"):
        row = candle("flat_lcdm", calibrators=True, scatter=False, z_min=0.01).fit(table, seed=1).summary("H0").iloc[0]
    assert row["mean"] == pytest.approx(73.6, abs=1.1)
    assert row["sd"] == pytest.approx(1.1, rel=0.15)


@pytest.mark.parametrize(
    ("cosmology", "values", "universe"),
    [
        ("flat_lcdm", {}, UNIVERSE),
        ("flat_wcdm", {"w": -0.8}, astropy.FlatwCDM(67.8, 0.3, w0=-0.8)),
        ("flat_w0wa", {"w": -0.8, "wa": -0.6}, astropy.Flatw0waCDM(67.8, 0.3, w0=-0.8, wa=-0.6)),
        ("curved_lcdm", {"Omega_L": 0.5}, astropy.LambdaCDM(67.8, 0.3, 0.5)),
        ("curved_lcdm", {"Omega_L": 0.9}, astropy.LambdaCDM(67.8, 0.3, 0.9)),
    ],
)
def test_public_distances_in_stan_match_astropy(cosmology, values, universe):
    pinned = {name: bk.Normal(value, 1e-8) for name, value in (values | {"Omega_m": 0.3}).items()}
    m, z = candle(cosmology, pinned), np.array([0.01, 0.7, 2.33, 1090])
    ours, z_probe = {}, m.data("z_probe", shape=m.dim("probe", 4))
    for name, theirs in {
        "hubble_rate": universe.H,
        "comoving_distance": universe.comoving_transverse_distance,
        "angular_diameter_distance": universe.angular_diameter_distance,
        "luminosity_distance": universe.luminosity_distance,
        "distance_modulus": universe.distmod,
    }.items():
        m.define(f"own_{name}", getattr(m, name)(z_probe))
        ours[f"own_{name}"] = theirs(z).value
    posterior = quick_fit(m, [diagram()[0], {"z_probe": z}], draws=20).posterior
    for name, expected in ours.items():
        np.testing.assert_allclose(posterior[name][0, -1], expected, rtol=1e-5)


def simulated_bao():
    z = np.array([0.3, 0.7, 0.7, 2.3])
    transverse, radial = UNIVERSE.comoving_distance(z).value, 299_792.458 / UNIVERSE.H(z).value
    value = np.array([np.cbrt(z * transverse**2 * radial)[0], transverse[1], radial[2], radial[3]]) / 147
    table = pd.DataFrame({"z": z, "value": value, "quantity": ["DV_over_rs", "DM_over_rs", "DH_over_rs", "DH/rd"]})
    return table, np.diag((0.01 * value) ** 2)


@pytest.mark.parametrize("cosmology", ["flat_lcdm", "flat_wcdm", "flat_w0wa", "curved_lcdm"])
def test_every_probe_goes_with_every_cosmology_and_the_light_curves(cosmology, light_curves):
    table = light_curves.assign(IS_CALIBRATOR=light_curves.index < 2, CEPH_DIST=33.0)
    model = supernova(cosmology, bao=simulated_bao(), cmb=True, calibrators=True)
    truth = FLAT | {"H0": 69.0, "omega_b": 0.0224, "w": -1, "wa": 0, "Omega_L": 0.7, "cepheid_offset": 0}
    truth = {name: value for name, value in truth.items() if name in model._graph.by_name}
    fit = quick_fit(model, model.simulate(table, 1, parameters=truth), draws=200)
    for name in ("Omega_m", "H0", "M0"):
        assert abs(fit.posterior[name].mean() - truth[name]) < 4 * fit.posterior[name].std()
    assert list(fit.chi_squared()["points"]) == [3, 4, 10, 17]


def test_bao_are_the_distances_over_the_sound_horizon(tmp_path):
    table, covariance = simulated_bao()
    table.to_csv(tmp_path / "bao.txt", sep=" ", header=False, index=False)
    model = candle("flat_lcdm", {"Omega_m": bk.Normal(0.3, 1e-6)}, bao=(tmp_path / "bao.txt", covariance))
    fit = model.fit(seed=1)
    assert_posterior(fit.summary().loc["h_rd"], 147 * 0.678, 147 * 0.678 * 0.005)
    fit = bk.load(fit.save(tmp_path / "fit.nc"))
    assert fit.chi_squared().loc["BAO", "chi_squared"] < 0.01
    assert [len(fit.plot(kind).axes) for kind in ("bao", "contours")] == [1, 1]


def test_every_convention_gives_one_likelihood(tmp_path):
    table, total = diagram()
    size, systematics = len(table), total - 0.01 * np.eye(len(table))
    np.savez(tmp_path / "des.npz", nsn=[size], cov=np.linalg.inv(total)[np.triu_indices(size)])
    with gzip.open(tmp_path / "sys.txt.gz", "wt") as file:
        np.savetxt(file, [size, *systematics.ravel()])
    image = np.block([[0, table.zHD.values], [table.MU.values[:, None], np.linalg.inv(total)]])
    fits.writeto(tmp_path / "union3.fits", image)
    rows = [f"199{i}a\t{row.zHD}\t{row.MU}\t0.1\t0.5" for i, row in enumerate(table.itertuples())]
    (tmp_path / "union2.txt").write_text("\n".join(["# alpha 0.12", "# M(h=0.7, statistical only) -19.3", *rows]))
    expected = stats.multivariate_normal(UNIVERSE.distmod(table.zHD.values).value, total).logpdf(table.MU)
    for options, data in [
        ({"covariance": tmp_path / "des.npz"}, table),
        ({"systematics": tmp_path / "sys.txt.gz"}, table.rename(columns={"MUERR": "MUERR_FINAL"})),
        ({}, tmp_path / "union3.fits"),
        ({"covariance": tmp_path / "union3.fits"}, table.drop(columns="MUERR")),
        ({"covariance": total}, tmp_path / "union2.txt"),
    ]:
        source = candle("flat_lcdm", scatter=False, **options)._with_data(data)
        at = source.layout().evaluator.given({"Omega_m": np.array([0.3]), "M0": np.zeros(1)})
        magnitude = source.graph["mb"]
        assert magnitude.law.logpdf(at(magnitude.node), *map(at, magnitude.args))[0] == pytest.approx(
            expected, abs=1e-3
        )
        assert source.data.values["M0_expected"] == 0


@pytest.mark.parametrize("scatter", [True, False])
def test_turning_the_data_once_keeps_the_density(scatter):
    table, total = diagram(30)
    table = table.assign(IS_CALIBRATOR=table.index < 3, CEPH_DIST=table.MU)
    source = candle(systematics=total - 0.01 * np.eye(30), calibrators=True, scatter=scatter)._with_data(table)
    fast = source.fast(Choices({"softplus": False}))
    assert fast["mb"].restated
    layouts = [Layout(graph, graph.completed(source.data)) for graph in (source.runnable, fast)]
    points = np.random.default_rng(1).normal(0, 0.3, (5, layouts[0].size))
    np.testing.assert_allclose(*(layout.log_density(points) for layout in layouts), rtol=1e-9)


def test_a_matrix_given_by_the_wrong_convention_is_noticed(tmp_path):
    table, total = diagram(60)
    with pytest.warns(bk.BayeskitWarning) as caught:
        candle("flat_lcdm", scatter=False, covariance=total - 0.01 * np.eye(60)).fit(table, seed=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "holds systematics alone" in said
    assert "The errors are too small" in said
    with pytest.warns(bk.BayeskitWarning, match="count twice"):
        candle(systematics=total)._bind(table)
    np.savez(tmp_path / "des.npz", nsn=[2], cov=[1, 0, 1])
    with pytest.raises(bk.ModelError, match="Pass it as covariance="):
        candle(systematics=tmp_path / "des.npz")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: candle(cmb=True, H0=70), "H0 is a parameter"),
        (lambda: candle(cmb="wmap"), "planck2018"),
        (lambda: candle(bao="desi.txt"), "takes a pair"),
        (lambda: candle(bao=(simulated_bao()[0], np.eye(3))), "for 3 measurements"),
        (lambda: candle(bao=(simulated_bao()[0].assign(quantity="f_sigma8"), np.eye(4))), "unknown quantity in rows"),
        (lambda: candle(calibrators=True).fit(diagram()[0]), "IS_CALIBRATOR"),
        (lambda: candle(scatter=False).fit(diagram()[0].assign(MUERR=0)), "no error at all"),
        (lambda: supernova(drift="alpha"), "x1_mean"),
        (lambda: supernova(selection=True), "limiting magnitude"),
        (lambda: supernova(selection=24, bias_correction=True), "the same bias"),
        (lambda: supernova(selection={9: 24}).fit(ROOT / "data" / "supernovae.txt"), "names the survey 9"),
    ],
)
def test_mistakes_say_what_to_do(make, message):
    with pytest.raises(bk.BayeskitError, match=message):
        make()


def test_rows_that_no_classifier_saw_are_confirmed(light_curves):
    table = light_curves.assign(set=[1] * 3 + [2] * 7, PROB_SNNV19=[np.nan] * 3 + [-9] + [0.5] * 6)
    with pytest.warns(bk.BayeskitWarning, match="Took 4 rows .* as confirmed"):
        data = supernova(contamination=True)._bind(table)
    np.testing.assert_array_equal(data.values["p_Ia"], [1] * 4 + [0.5] * 6)
    table.loc[9, "PROB_SNNV19"] = np.nan
    with pytest.raises(bk.DataError, match="missing value in row 9"):
        supernova(contamination=True)._bind(table)


def test_velocities_and_redshift_errors_follow_the_slope_of_the_modulus(light_curves):
    table = light_curves.assign(dz=0.002)
    added = supernova(peculiar_velocity=300, redshift_errors=True)._bind(table).values["var_redshift"]
    empty, z = astropy.LambdaCDM(70, 0, 0), table.zcmb.values
    slope = (empty.distmod(z + 1e-6) - empty.distmod(z - 1e-6)).value / 2e-6
    np.testing.assert_allclose(added, slope**2 * (0.002**2 + (300 / 299_792.458) ** 2), rtol=1e-5)
    wider = table.assign(dmb=np.sqrt(table.dmb**2 + added))
    ours = scores(at_truth(supernova(peculiar_velocity=300, redshift_errors=True), table))
    np.testing.assert_allclose(ours, scores(at_truth(supernova(), wider)))


@pytest.mark.parametrize("integrator", ["quadrature", "rk45"])
def test_drift_gives_each_row_the_model_at_its_own_redshift(light_curves, integrator):
    drifts = {"beta": -0.8, "x1_mean": 0.5, "c_mean": -0.04}
    model = supernova(drift=True, integrator=integrator)
    ours = scores(at_truth(model, light_curves, **{f"{name}_drift": value for name, value in drifts.items()}))[0]
    for row, z in enumerate(light_curves.zcmb):
        there = {name: TRUTH[name] + value * z for name, value in drifts.items()}
        assert ours[row] == pytest.approx(scores(at_truth(supernova(), light_curves, **there))[0, row], abs=1e-5)


def test_the_selected_likelihood_is_the_normal_times_detection_over_its_total(light_curves):
    table = light_curves.assign(set=light_curves.index % 2)
    ours = scores(at_truth(supernova(selection={1: 23}), table, m_limit=[23.0], m_width=[0.4]))[0]
    for row in table.itertuples():
        mean, covariance = joint(row)
        expected = stats.multivariate_normal(mean[:3], covariance[:3, :3]).logpdf([row.mb, row.x1, row.color])
        if row.set == 1:
            grid = mean[0] + np.linspace(-4, 4, 2001)
            detected = stats.norm.pdf(grid, mean[0], covariance[0, 0] ** 0.5) * stats.norm.sf(grid, 23, 0.4)
            expected += stats.norm.logsf(row.mb, 23, 0.4) - np.log(integrate.trapezoid(detected, grid))
        assert ours[row.Index] == pytest.approx(expected, abs=1e-4)


def test_a_selected_simulation_is_like_a_survey_that_misses_the_faint_ones(light_curves):
    design = light_curves.iloc[[-1] * 6000].drop(columns="name").reset_index(drop=True)
    whole = pd.DataFrame({name: supernova().simulate(design, 1, parameters=TRUTH)[name] for name in ("mb", "color")})
    limit = whole["mb"].mean()
    kept = whole[whole["mb"] + np.random.default_rng(2).normal(0, 0.2, 6000) < limit]
    drawn = supernova(selection=limit).simulate(design, 3, parameters=TRUTH | {"m_limit": [limit], "m_width": [0.2]})
    for name in kept:
        assert stats.ks_2samp(kept[name], drawn[name]).pvalue > 1e-3


@pytest.mark.slow
def test_selection_removes_the_bias_of_a_magnitude_limit():
    rng, errors = np.random.default_rng(1), {}
    z = np.append(rng.uniform(0.02, 0.1, 3000), rng.uniform(0.1, 0.8, 9000))
    design = pd.DataFrame({"z": z, "dmb": 0.05, "dx1": 0.3, "dcolor": 0.03, "cov_m_s": 0, "cov_m_c": 0, "cov_s_c": 0})
    drawn = supernova("flat_lcdm").simulate(design, 1, parameters=FLAT)
    table = design.assign(**{name: drawn[name] for name in ("mb", "x1", "color")})
    table = table[table["mb"] + rng.normal(0, 0.2, len(z)) < 23.3]
    for limit in (None, 23.5):
        draws = quick_fit(supernova("flat_lcdm", selection=limit), table, draws=200).posterior["Omega_m"]
        errors[limit] = float((draws.mean() - 0.3) / draws.std())
    assert errors[None] > 4
    assert abs(errors[23.5]) < 3.5


def test_straightening_the_ridge_keeps_the_posterior():
    source = supernova()._with_data(ROOT / "data" / "supernovae.txt")
    fast = source.fast()
    assert "the ridge of Omega_m and w straightened" in fast.passes
    plain, passed = source.layout(), Layout(fast, source.data)
    centre = plain.unconstrain({name: np.array([float(value)]) for name, value in TRUTH.items()})
    points = centre + np.random.default_rng(1).normal(0, 0.1, (4, plain.size))

    def across(free):
        return in_sampled_coordinates(source.graph, passed, plain.constrain(free)[0])

    slopes = [(across(points + step) - across(points - step)) / 2e-6 for step in 1e-6 * np.eye(plain.size)]
    jacobian = np.linalg.slogdet(np.stack(slopes, axis=1))[1]
    assert np.ptp(passed.log_density(across(points)) + jacobian - plain.log_density(points)) < 1e-6


def test_the_straightened_density_has_no_peak_where_the_matter_density_rounds_to_zero():
    source = supernova()._with_data(ROOT / "data" / "supernovae.txt")
    layout = Layout(source.fast(), source.data)
    truth = in_sampled_coordinates(source.graph, layout, {name: np.array([float(x)]) for name, x in TRUTH.items()})
    far_left = np.repeat(truth, 4, axis=0)
    far_left[:, layout.slices["Omega_m_free"]] = [[-100], [-744], [-746], [-5000]]
    assert not (layout.log_density(far_left) > layout.log_density(truth)).any()


def test_the_ridge_is_left_alone_where_magnitudes_scatter_far_more_than_is_usual():
    table = supernova().simulate(bk.datasets.load("supernovae"), 1, parameters=TRUTH | {"sigma_res": 0.6})
    assert "the ridge of Omega_m and w straightened" not in supernova()._with_data(table).fast().passes
