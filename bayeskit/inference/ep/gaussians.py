"""Gaussian factors in natural parameters, and the safe way to update them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeskit.language.nodes import Array
from bayeskit.language.operations import cholesky

_SMALLEST_DAMPING = 0.01


@dataclass(frozen=True)
class Gaussian:
    """exp(shift'x - x'precision x / 2); or, with a leading axis, one such factor for each site."""

    precision: Array
    shift: Array

    def __add__(self, other: Gaussian) -> Gaussian:
        return Gaussian(self.precision + other.precision, self.shift + other.shift)

    def __sub__(self, other: Gaussian) -> Gaussian:
        return Gaussian(self.precision - other.precision, self.shift - other.shift)

    def __getitem__(self, site: int | slice) -> Gaussian:
        return Gaussian(self.precision[site], self.shift[site])

    def scaled(self, weights: Array) -> Gaussian:
        """Each site's factor raised to its own power."""
        return Gaussian(self.precision * weights[:, None, None], self.shift * weights[:, None])

    def total(self) -> Gaussian:
        return Gaussian(self.precision.sum(axis=0), self.shift.sum(axis=0))

    @property
    def covariance(self) -> Array:
        inverse = np.linalg.inv(self.precision)
        return (inverse + inverse.T) / 2

    @property
    def mean(self) -> Array:
        return np.linalg.solve(self.precision, self.shift)

    @property
    def sd(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def log_density(self, points: Array) -> Array:
        return points @ self.shift - 0.5 * np.einsum("...i,...i", points @ self.precision, points)

    def gradient(self, points: Array) -> Array:
        return self.shift - points @ self.precision

    def transform(self, normals: Array) -> Array:
        """Draws from standard normal ones."""
        return self.mean + normals @ np.linalg.cholesky(self.covariance).T

    def distance(self, other: Gaussian) -> float:
        """The largest change in a mean, in sds, or in the log of an sd."""
        return float(max(np.abs((other.mean - self.mean) / self.sd).max(), np.abs(np.log(other.sd / self.sd)).max()))


def stacked(factors: list[Gaussian]) -> Gaussian:
    return Gaussian(np.array([f.precision for f in factors]), np.array([f.shift for f in factors]))


def is_positive_definite(matrices: Array) -> bool:
    return bool(np.isfinite(matrices).all() and np.isfinite(cholesky(matrices)).all())


def _is_safe(factors: Gaussian, before: Gaussian) -> bool:
    """The whole and each data site's cavity are proper, and no variance has leapt. The last factor is the prior's."""
    whole = factors.total()
    # A lone site's cavity is just the prior, which may be flat.
    cavities = (whole - factors[:-1]).precision if len(factors.shift) > 2 else whole.precision
    return is_positive_definite(whole.precision - before.precision / 9) and is_positive_definite(cavities)


def damped(old: Gaussian, proposed: Gaussian, damping: float) -> tuple[Gaussian, Array]:
    """old + delta (proposed - old), and each site's delta.

    A delta that is not safe is halved. If none is, the sites go in one by one, and one that
    fits at no delta is skipped.
    """
    change, before, count = proposed - old, old.total(), len(old.shift)
    deltas = damping / 2 ** np.arange(max(1, int(np.log2(damping / _SMALLEST_DAMPING)) + 1))
    finite = np.isfinite(change.precision).all(axis=(1, 2)) & np.isfinite(change.shift).all(axis=1)
    change = Gaussian(
        np.nan_to_num(change.precision, posinf=0, neginf=0), np.nan_to_num(change.shift, posinf=0, neginf=0)
    )
    for delta in deltas:
        if _is_safe(new := old + change.scaled(delta * finite), before):
            return new, delta * finite
    used = np.zeros(count)
    for site in np.flatnonzero(finite):
        alone = np.arange(count) == site
        used[site] = next((d for d in deltas if _is_safe(old + change.scaled(used + d * alone), before)), 0)
    return old + change.scaled(used), used


def matching(points: Array, scores: Array, weights: Array) -> tuple[Gaussian, Array]:
    """The site factor that matches the tilted moments, from weighted tilted draws; and the residual scores.

    `scores` are gradients of the site's log likelihood. By Stein's identity, the moment-matching
    factor is the one whose gradient is their least-squares line. This needs no inverse of a sample
    covariance, so it has none of that bias, and its noise is the site's own rather than the cavity's.
    """
    centre, level = weights @ points, weights @ scores
    scale, root = points.std(axis=0), np.sqrt(weights)[:, None]
    slope = np.linalg.lstsq(root * (points - centre) / scale, root * (scores - level), rcond=None)[0] / scale[:, None]
    # The two halves of the matrix estimate the same thing: favour the one from the quieter score.
    residuals = scores - level - (points - centre) @ slope
    noise = (weights @ residuals**2)[None, :] / scale[:, None] ** 2 + 1e-300
    precision = -(slope * noise.T + slope.T * noise) / (noise + noise.T)
    return Gaussian(precision, level + precision @ centre), residuals
