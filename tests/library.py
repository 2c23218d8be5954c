"""Each library model at a small size, with simulated data for it."""

import numpy as np

import bayeskit as bk

models, INCOME = bk.models, bk.Gamma(1.3, 2e-5)


def supernova():
    return models.supernova(), bk.datasets.load("supernovae")[::8]


def standard_candle():
    model = models.standard_candle()
    return model, model.simulate({"z": np.linspace(0.05, 1.2, 30), "dmb": np.full(30, 0.15)}, 1)


def curve():
    """The default priors often put the step outside the data, so calibration needs narrower ones."""
    priors = {"mu": bk.Normal([1, 3, -1.5, -0.7, -1.2], 0.4), "tau": bk.LogNormal(-1.5, 0.3)}
    return models.curve("sigmoid", priors=priors), bk.datasets.curves("sigmoid", 4, 40, seed=1)


def scale_up():
    survey = bk.datasets.survey(30, seed=1)
    return models.scale_up({"Linda": 1e6, "Mark": 2e6, "Karen": 1e6}, ["lawyer"], 3e8), survey.table


def mixing_matrix():
    survey = bk.datasets.survey(20, seed=1)
    return models.mixing_matrix(survey.profiles, ego_ages=[45], alter_ages=[40]), survey.table


def age_kernel():
    survey = bk.datasets.survey(20, seed=1)
    return models.age_kernel(survey.profiles, "constant"), survey.table


def population():
    model = models.population(20_000, INCOME, bins=5, alpha=bk.Uniform(0.1, 1))
    return model, model.simulate(500, 1)


def categorical_population():
    return models.categorical_population(100, "kind"), {"kind": list("aaabbc")}


def cluster():
    model = models.cluster(bk.datasets.path("isochrones"), ["V", "B-V"], floor=0.1)
    return model, model.simulate(20, 1)


def regression():
    return bk.regression("score ~ ses + (1 + ses | school)"), bk.datasets.load("schools")


def selection():
    return bk.selection("score ~ ses"), bk.datasets.load("schools")


WITH_STAN = [supernova, standard_candle, curve, scale_up, mixing_matrix, age_kernel, population, cluster, regression]
ALL = [*WITH_STAN, categorical_population, selection]
