"""Pareto smoothing of one set of importance weights (Vehtari et al., JMLR 25, 2024).

ArviZ has this too, but it takes seconds to import, which each of EP's workers would pay.
"""

from __future__ import annotations

import numpy as np
from scipy.special import boxcox, softmax

from bayeskit.language.nodes import Array


def _generalised_pareto(excess: Array) -> tuple[float, float]:
    """Shape and scale from sorted exceedances, by Zhang and Stephens's (2009) posterior mean."""
    count = len(excess)
    points = 30 + int(np.sqrt(count))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(grid, excess)).mean(axis=1)
    rate = softmax(count * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-rate * excess).mean()
    return (count * shape + 5) / (count + 10), -shape / rate


def smooth_tail(log_weights: Array) -> tuple[Array, float]:
    """The log weights with their largest replaced by a fitted tail's quantiles, and that tail's shape k."""
    smoothed, order = log_weights - log_weights.max(), np.argsort(log_weights)
    length = int(np.ceil(min(len(order) / 5, 3 * np.sqrt(len(order)))))
    if length < 5:
        return smoothed, np.inf
    tail, edge = order[-length:], np.exp(smoothed[order[-length - 1]])
    if edge > 1 - 1e-9:
        return smoothed, 0.0
    with np.errstate(all="ignore"):
        shape, scale = _generalised_pareto(np.exp(smoothed[tail]) - edge)
    if not np.isfinite(shape):
        return smoothed, np.inf
    quantiles = scale * boxcox(1 / (1 - (np.arange(length) + 0.5) / length), shape)
    smoothed[tail] = np.minimum(np.log(edge + quantiles), 0)
    return smoothed, float(shape)


def tail_shape(log_weights: Array) -> float:
    """Pareto k; or 0 for weights so even that the fitted tail is noise."""
    weights = softmax(log_weights)
    return 0.0 if weights.max() * len(weights) < 3 else smooth_tail(log_weights)[1]
