"""Kernel density estimates from draws that may be weighted, and regions of highest density."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeskit.errors import ModelError
from bayeskit.language.nodes import Array

_POINTS = 4096
#: Each halving of Silverman's width needs twice as many effective draws, starting from this many.
_DRAWS_TO_RESOLVE = 60


def bandwidth(values: Array, weights: Array) -> float:
    """Silverman's rule, at the weights' effective sample size."""
    return float(1.06 * np.sqrt(weights @ (values - weights @ values) ** 2) * (weights @ weights) ** 0.2)


def smoothed(values: Array, weights: Array, width: float, grid: Array) -> Array:
    """The weighted sum of normal kernels, on an even grid."""
    from scipy.ndimage import gaussian_filter1d

    step = grid[1] - grid[0]
    binned = np.histogram(values, len(grid), (grid[0] - step / 2, grid[-1] + step / 2), weights=weights)[0]
    return np.asarray(gaussian_filter1d(binned / step, width / step, mode="constant", truncate=6))


def grid_over(values: Array, width: float) -> Array:
    return np.linspace(values.min() - 4 * width, values.max() + 4 * width, _POINTS)


def _weights_and_width(values: Array, weights: Array | None) -> tuple[Array, float]:
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights
    if not (width := bandwidth(values, weights)) > 1e-12 * np.abs(values).max():
        raise ModelError("These draws do not vary, so they have no density.")
    return weights, width


def density(values: Array, weights: Array | None) -> pd.Series[float]:
    weights, width = _weights_and_width(values, weights)
    grid = grid_over(values[weights > 1e-9 * weights.max()], width)
    return pd.Series(smoothed(values, weights, width, grid), grid, name="density")


def highest_region(values: Array, weights: Array | None, prob: float) -> list[tuple[float, float]]:
    """Intervals that hold `prob` of the weight where a KDE is highest.

    Silverman's width blurs separate modes, so narrower ones are tried too. The shortest region wins, with a
    tenth added to its length for each interval, so that noise does not split it.
    """
    (weights, silverman), regions = _weights_and_width(values, weights), []
    halvings = np.clip(np.log2(1 / (weights @ weights) / _DRAWS_TO_RESOLVE), 0, 5)
    for width in silverman / 2.0 ** np.arange(int(halvings) + 1):
        grid = grid_over(values[weights > 1e-9 * weights.max()], width)
        curve = smoothed(values, weights, width, grid)
        cell = np.clip(np.rint((values - grid[0]) / (grid[1] - grid[0])).astype(int), 0, len(grid) - 1)
        high = curve >= np.quantile(curve[cell], 1 - prob, weights=weights, method="inverted_cdf")
        runs = pd.Series(values[high[cell]]).groupby(np.cumsum(~high)[cell[high[cell]]])
        regions.append(list(zip(runs.min().tolist(), runs.max().tolist(), strict=True)))
    return min(regions, key=lambda region: np.diff(region).sum() * (1 + len(region) / 10))
