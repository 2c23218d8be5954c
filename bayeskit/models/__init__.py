"""The library of research models. Each function gives an ordinary `Model`."""

from bayeskit.models.clusters.declaration import cluster
from bayeskit.models.cosmology.candle import standard_candle
from bayeskit.models.cosmology.light_curves import supernova
from bayeskit.models.curves.model import curve
from bayeskit.models.populations.bases import fit_base
from bayeskit.models.populations.categorical import categorical_population
from bayeskit.models.populations.declaration import population
from bayeskit.models.populations.proportional_fitting import ipf
from bayeskit.models.populations.spacing import spacing
from bayeskit.models.surveys.kernel import age_kernel
from bayeskit.models.surveys.mixing import mixing_matrix
from bayeskit.models.surveys.profiles import age_profiles
from bayeskit.models.surveys.random_mixing import scale_up

__all__ = [
    "categorical_population",
    "fit_base",
    "ipf",
    "population",
    "spacing",
    "age_kernel",
    "age_profiles",
    "mixing_matrix",
    "scale_up",
    "curve",
    "cluster",
    "standard_candle",
    "supernova",
]
