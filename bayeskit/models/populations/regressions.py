"""Relations between attributes, learned from the sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayeskit.errors import DataError
from bayeskit.language.nodes import Array

#: Each keeps the sign, so that a zero or negative income needs no clipping.
TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "none": lambda x: x,
    "sqrt": lambda x: np.sign(x) * np.sqrt(np.abs(x)),
    "log": lambda x: np.sign(x) * np.log1p(np.abs(x)),
}


@dataclass(frozen=True)
class Regression:
    """A weighted linear or logistic fit. The predictors are standardised, with a weak ridge."""

    centre: Array
    scale: Array
    coefficients: Array
    covariance: Array
    #: The residual sd, or 0 for a binary outcome.
    sigma: float
    #: The two values of a binary outcome.
    values: Array | None = None

    def _design(self, predictors: Array) -> Array:
        """A predictor that is missing counts as average."""
        return np.column_stack([np.ones(len(predictors)), np.nan_to_num((predictors - self.centre) / self.scale)])

    def draw(self, predictors: Array, rng: np.random.Generator) -> Array:
        """An outcome for each row, under one draw of the coefficients."""
        linear = self._design(predictors) @ rng.multivariate_normal(self.coefficients, self.covariance, method="eigh")
        if self.values is None:
            return rng.normal(linear, self.sigma)
        return self.values[(rng.random(len(linear)) < expit(linear)).astype(int)]

    @property
    def line(self) -> tuple[float, float]:
        """The intercept and slope, for one predictor."""
        slope = float(self.coefficients[1] / self.scale[0])
        return float(self.coefficients[0] - slope * self.centre[0]), slope


def regress(name: str, outcome: Array, predictors: Array, weights: Array, may_be_binary: bool) -> Regression:
    """From the rows that have the outcome."""
    seen = ~np.isnan(outcome)
    outcome, predictors, weights = outcome[seen], predictors[seen], weights[seen]
    if len(outcome) < predictors.shape[1] + 3 or not np.ptp(outcome) or np.isnan(predictors).all(axis=0).any():
        raise DataError(
            f"Column {name!r} of the sample has too few distinct values to relate it to the others. Leave it out."
        )
    values = np.unique(outcome)
    if binary := may_be_binary and len(values) == 2:
        outcome, values = 1.0 * (outcome == values[1]), values if (values % 1).any() else values.astype(int)
    weights = weights * weights.sum() / (weights @ weights)  # so that they sum to the effective size
    centre, scale, size = np.nanmean(predictors, axis=0), np.nanstd(predictors, axis=0), predictors.shape[1] + 1
    fit = Regression(centre, np.where(scale > 0, scale, 1), np.zeros(size), np.eye(size), 0.0)
    design, coefficients = fit._design(predictors), fit.coefficients
    ridge = np.eye(size) * (1 / 25 if binary else 1e-9)
    for _ in range(25 if binary else 1):
        mean = expit(design @ coefficients) if binary else 0.0
        information = design.T @ (design * (weights * (mean * (1 - mean) if binary else 1))[:, None]) + ridge
        coefficients = coefficients + np.linalg.solve(
            information, design.T @ (weights * (outcome - mean)) - ridge @ coefficients
        )
    squares = weights @ (outcome - design @ coefficients) ** 2
    sigma = 0.0 if binary else max(float(np.sqrt(squares / max(weights.sum() - size, 1))), 1e-9 * float(outcome.std()))
    covariance = np.linalg.pinv(information, 1e-8, hermitian=True) * (sigma**2 or 1)
    return Regression(fit.centre, fit.scale, coefficients, covariance, sigma, values if binary else None)
