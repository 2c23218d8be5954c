"""The prior's own factor. It needs no data, so NumPy works it out in the main process."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from bayeskit.inference.ep.gaussians import Gaussian, matching
from bayeskit.inference.ep.laplace import Expansion
from bayeskit.inference.ep.sampling import Update, bend
from bayeskit.language.layout import Layout
from bayeskit.language.nodes import Array
from bayeskit.results.pareto import smooth_tail

_STEP, _PAIRS = 1e-4, 1000


def _gradients(layout: Layout, points: Array) -> Array:
    steps = _STEP * np.eye(layout.size)
    with np.errstate(invalid="ignore"):
        return np.column_stack([layout.log_density(points + s) - layout.log_density(points - s) for s in steps]) / (
            2 * _STEP
        )


def expand(layout: Layout, point: Array) -> Expansion:
    steps = _STEP * np.eye(layout.size)
    (gradient,), ahead, behind = np.split(
        _gradients(layout, np.vstack([point, point + steps, point - steps])), [1, 1 + layout.size]
    )
    curvature = (behind - ahead) / (2 * _STEP)
    return Expansion(float(layout.log_density(point[None])[0]), gradient, (curvature + curvature.T) / 2)


def update(layout: Layout, factor: Gaussian, whole: Gaussian) -> Update:
    """By importance sampling from the whole approximation, with the same normals in every round."""
    normals = np.random.default_rng(0).standard_normal((_PAIRS, layout.size))
    points = whole.transform(np.vstack([normals, -normals]))
    scores = _gradients(layout, points)
    points, scores = (values[np.isfinite(scores).all(axis=1)] for values in (points, scores))
    weights = softmax(smooth_tail(layout.log_density(points) - factor.log_density(points))[0])
    proposed, residuals = matching(points, scores, weights)
    return Update(proposed, np.zeros_like(factor.precision), bend(points, residuals, weights), False, 1.0)
