"""The built-in families, one record each. Scales are standard deviations, in Stan's order."""

from bayeskit.language.distributions import continuous, discrete, dynamic, multivariate

__all__ = ["continuous", "discrete", "dynamic", "multivariate"]
