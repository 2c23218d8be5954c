"""Stan's maps between constrained values and free numbers, in NumPy, for stacks of draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_softmax, logit

from bayeskit.language.distributions.multivariate import factor_from_partials, gram, log_diagonal
from bayeskit.language.nodes import Array
from bayeskit.language.operations import cholesky


@dataclass(frozen=True)
class Transform:
    """The map for a vector or square matrix of a given size, along the last axes."""

    free_size: Callable[[int], int]
    #: constrain(free, size) gives the value and the log Jacobian.
    constrain: Callable[[Array, int], tuple[Array, Array]]
    unconstrain: Callable[[Array], Array]


def bound(free: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Free numbers mapped between limits, and the log Jacobian of each."""
    has_low, has_high = np.isfinite(low).any(), np.isfinite(high).any()
    if has_low and has_high:
        return low + (high - low) * expit(free), np.log(high - low) + log_expit(free) + log_expit(-free)
    if has_low or has_high:
        return (low + np.exp(free) if has_low else high - np.exp(free)), free
    return free, np.zeros_like(free)


def unbound(value: Array, low: Array, high: Array) -> Array:
    has_low, has_high = np.isfinite(low).any(), np.isfinite(high).any()
    if has_low and has_high:
        # A draw can round to its limit, where the free number would be infinite.
        return np.clip(logit((value - low) / (high - low)), -30, 30)
    if has_low or has_high:
        limit = low if has_low else high
        gap = value - low if has_low else high - value
        return np.log(np.where(gap == 0, 4 * np.spacing(np.abs(limit)), gap))
    return value


def _ordered(free: Array, _: int) -> tuple[Array, Array]:
    return np.cumsum(np.concatenate([free[..., :1], np.exp(free[..., 1:])], axis=-1), axis=-1), free[..., 1:].sum(-1)


def helmert(size: int) -> Array:
    """An orthonormal basis of the vectors that sum to zero."""
    rank = np.arange(1, size)[:, None]
    basis = (np.arange(size) < rank) - rank * (np.arange(size) == rank)
    return basis / np.sqrt(rank * (rank + 1))


def _simplex(free: Array, size: int) -> tuple[Array, Array]:
    log_shares = log_softmax(free @ helmert(size), axis=-1)
    return np.exp(log_shares), log_shares.sum(axis=-1) + 0.5 * np.log(size)


def _broken_stick(free: Array, size: int) -> tuple[Array, Array]:
    centred = free - np.log(np.arange(size - 1, 0, -1))
    zero = np.zeros((*free.shape[:-1], 1))
    log_left = np.concatenate([zero, np.cumsum(log_expit(-centred), axis=-1)], axis=-1)
    log_shares = log_left + np.concatenate([log_expit(centred), zero], axis=-1)
    return np.exp(log_shares), (log_shares[..., :-1] + log_expit(-centred)).sum(axis=-1)


def _mend_stick(shares: Array) -> Array:
    after = np.cumsum(shares[..., ::-1], axis=-1)[..., ::-1][..., 1:]
    return np.log(shares[..., :-1] / after * np.arange(shares.shape[-1] - 1, 0, -1))


def _filled(free: Array, size: int, places: tuple[Array, ...]) -> Array:
    matrix = np.zeros((*free.shape[:-1], size, size))
    matrix[..., places[0], places[1]] = free
    return matrix


def by_column(size: int) -> tuple[Array, ...]:
    """The places below the diagonal, a column at a time."""
    return np.triu_indices(size, 1)[::-1]


def _partials(factor: Array) -> Array:
    return factor / np.sqrt(
        np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1] + np.triu(np.ones(factor.shape[-1]), 1)
    )


def _correlation_factor(free: Array, size: int) -> tuple[Array, Array]:
    rows, columns = places = np.tril_indices(size, -1)
    log_rest = np.log1p(-(np.tanh(free) ** 2))
    return factor_from_partials(_filled(np.tanh(free), size, places)), (log_rest * (rows - columns + 1) / 2).sum(-1)


def _correlation(free: Array, size: int) -> tuple[Array, Array]:
    places = by_column(size)
    factor = factor_from_partials(_filled(np.tanh(free), size, places))
    return gram(factor), (np.log1p(-(np.tanh(free) ** 2)) * (size - places[1]) / 2).sum(-1)


def _covariance(free: Array, size: int) -> tuple[Array, Array]:
    filled = _filled(free, size, np.tril_indices(size))
    logs = np.diagonal(filled, axis1=-2, axis2=-1)
    factor = np.tril(filled, -1) + np.exp(logs)[..., None] * np.eye(size)
    return gram(factor), size * np.log(2) + (logs * (size + 1 - np.arange(size))).sum(-1)


def _entries(matrix: Array, places: tuple[Array, ...]) -> Array:
    return matrix[..., places[0], places[1]]


def _free_covariance(value: Array) -> Array:
    factor, size = cholesky(value), value.shape[-1]
    return _entries(np.tril(factor, -1) + log_diagonal(factor)[..., None] * np.eye(size), np.tril_indices(size))


TRANSFORMS = {
    "ordered": Transform(
        lambda size: size, _ordered, lambda x: np.concatenate([x[..., :1], np.log(np.diff(x))], axis=-1)
    ),
    "positive_ordered": Transform(
        lambda size: size,
        lambda free, _: (np.cumsum(np.exp(free), axis=-1), free.sum(-1)),
        lambda x: np.log(np.diff(x, prepend=0)),
    ),
    "simplex": Transform(lambda size: size - 1, _simplex, lambda x: np.log(x) @ helmert(x.shape[-1]).T),
    "cholesky_factor_corr": Transform(
        lambda size: size * (size - 1) // 2,
        _correlation_factor,
        lambda x: np.arctanh(_entries(_partials(x), np.tril_indices(x.shape[-1], -1))),
    ),
    "corr_matrix": Transform(
        lambda size: size * (size - 1) // 2,
        _correlation,
        lambda x: np.arctanh(_entries(_partials(cholesky(x)), by_column(x.shape[-1]))),
    ),
    "cov_matrix": Transform(lambda size: size * (size + 1) // 2, _covariance, _free_covariance),
}
#: The simplex of Stan before 2.37.
STICK_BREAKING = Transform(lambda size: size - 1, _broken_stick, _mend_stick)
