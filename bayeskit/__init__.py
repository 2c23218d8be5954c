"""bayeskit: write a Bayesian model in Python, and fit it with Stan that people can read."""

from bayeskit import models
from bayeskit.errors import BayeskitError, BayeskitWarning, DataError, EngineError, ModelError
from bayeskit.extend import distribution, function
from bayeskit.language.distributions.continuous import *
from bayeskit.language.distributions.discrete import *
from bayeskit.language.distributions.multivariate import *
from bayeskit.language.functions import *
from bayeskit.language.mixture import Mixture
from bayeskit.model import Model
from bayeskit.results.fit import Fit
from bayeskit.tables import read_table

__version__ = "0.1.0"
