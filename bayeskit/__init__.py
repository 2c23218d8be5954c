"""bayeskit: write a Bayesian model in Python, and fit it with Stan that people can read."""

from bayeskit import datasets, models
from bayeskit.calibration import calibrate
from bayeskit.errors import BayeskitError, BayeskitWarning, DataError, EngineError, ModelError
from bayeskit.exchange.stan_csv import read_stan_csv
from bayeskit.extend import distribution, function
from bayeskit.inference.evidence import bayes_factor, evidence, point_null
from bayeskit.inference.simulations import weigh_simulations
from bayeskit.language.censoring import Censored
from bayeskit.language.distributions.continuous import *
from bayeskit.language.distributions.discrete import *
from bayeskit.language.distributions.dynamic import DynamicLinear
from bayeskit.language.distributions.multivariate import *
from bayeskit.language.functions import *
from bayeskit.language.gaussian_process import GaussianProcess
from bayeskit.language.mixture import Mixture
from bayeskit.language.odes import ode
from bayeskit.model import Model
from bayeskit.models.formulas.model import regression
from bayeskit.models.formulas.selection import selection
from bayeskit.particles import ParticleFilter
from bayeskit.results.comparison import compare
from bayeskit.results.fit import Fit
from bayeskit.saved import load
from bayeskit.stan_file import from_stan
from bayeskit.tables import read_table

__version__ = "0.1.0"
