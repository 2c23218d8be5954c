"""Kernel density estimates from draws that may be weighted, and regions of highest density."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeskit.errors import ModelError
from bayeskit.language.nodes import Array

_POINTS = 4096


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


def density(values: Array, weights: Array | None) -> pd.Series[float]:
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights
    if not (width := bandwidth(values, weights)) > 1e-12 * np.abs(values).max():
        raise ModelError("These draws do not vary, so they have no density.")
    grid = grid_over(values[weights > 1e-9 * weights.max()], width)
    return pd.Series(smoothed(values, weights, width, grid), grid, name="density")


def highest_region(curve: pd.Series[float], prob: float) -> list[tuple[float, float]]:
    heights = np.sort(curve.to_numpy())[::-1]
    level = heights[np.searchsorted(np.cumsum(heights), prob * heights.sum())]
    turns = np.flatnonzero(np.diff(np.pad(curve.to_numpy() >= level, 1))).reshape(-1, 2)
    return [(float(curve.index[first]), float(curve.index[after - 1])) for first, after in turns]
