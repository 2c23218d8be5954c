"""The sampler's metric, estimated from draws and their gradients together.

For a normal posterior with covariance S, the draws have covariance S and the gradients its
inverse. The geometric mean of the one and the inverse of the other is then S exactly, from
very few draws; see Seyboldt, Carlson and Carpenter's Fisher divergence adaptation in nutpie.
"""

from __future__ import annotations

import numpy as np

from bayeskit.language.nodes import Array

#: Past this many parameters a dense metric is not considered.
LARGEST_DENSE = 400
_RIDGE = 1e-2


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T


def _centred(values: Array) -> Array:
    """Chains pooled, each about its own mean, so that separate modes don't widen the estimate."""
    return (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[-1])


def _dense(points: Array, gradients: Array) -> Array:
    """The S that solves S G S = P, for scaled draws. Directions not yet explored stay at 1."""
    ridge = np.eye(points.shape[1]) * _RIDGE
    spread, steepness = (points.T @ points + ridge), (gradients.T @ gradients + ridge)
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    return inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root


def _steps(points: Array, gradients: Array) -> float:
    """In proportion to the steps that a draw takes: the widest scale over the narrowest."""
    return float(np.linalg.norm(points, 2) * np.linalg.norm(gradients, 2)) / len(points)


def estimate(points: Array, gradients: Array, previous: Array, work: float) -> Array:
    """A new inverse metric from (chain, draw, parameter) arrays: a vector, or a matrix where that pays.

    `work` is the rough number of operations in one gradient, against which a dense metric's are weighed.
    """
    old = np.diag(previous) if previous.ndim == 2 else previous
    points, gradients = _centred(points), _centred(np.where(np.isfinite(gradients), gradients, 0))
    with np.errstate(all="ignore"):
        variance = points.std(axis=0) / gradients.std(axis=0)
    variance = np.where(np.isfinite(variance) & (variance > 0), variance, old)
    size = len(variance)
    if not 1 < size <= LARGEST_DENSE or len(points) < 40:
        return variance
    scale = np.sqrt(variance)
    points, gradients = points / scale, gradients * scale
    half = len(points) // 2
    trial = _dense(points[:half], gradients[:half])
    dense_steps = _steps(points[half:] @ _power(trial, -0.5), gradients[half:] @ _power(trial, 0.5))
    # Stan multiplies by the matrix a few times in each step, and factors it in each draw.
    dense_work = work + size**2 + size**3 / 100
    if dense_steps * dense_work >= 0.9 * _steps(points[half:], gradients[half:]) * work:
        return variance
    matrix = _dense(points, gradients) * np.outer(scale, scale)
    return (matrix + matrix.T) / 2
