"""Families of one whole number."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import betaln, expit, gammaln, log_expit, xlog1py, xlogy

from bayeskit.language.family import (
    COUNT,
    INCREASING,
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    SIMPLEX,
    Family,
    Support,
    builtin,
)
from bayeskit.language.nodes import Array

__all__ = [
    "Bernoulli", "Binomial", "BetaBinomial", "Poisson", "NegBinomial", "NegBinomial2", "Categorical", "OrderedLogistic",
]  # fmt: skip

_COUNTS, _TRIALS, _CATEGORIES = Support("integer", 0), Support("integer", 0, "N"), Support("integer", 1)


def _log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _poisson(rng: np.random.Generator, rate: Array, shape: tuple[int, ...]) -> Array:
    """NumPy refuses the rates that a wide prior can give; at that size a count is its rate."""
    return np.where(rate < 1e15, rng.poisson(np.fmin(rate, 1e15), shape), np.round(rate))


def _neg_binomial(y: Array, alpha: Array, beta: Array) -> Array:
    return _log_choose(y + alpha - 1, y) - alpha * np.log1p(1 / beta) - y * np.log1p(beta)


def _category(y: Array, shares: Array) -> Array:
    chosen = y[..., None] == np.arange(1, shares.shape[-1] + 1)
    return np.log((shares * chosen).sum(axis=-1))


def _ordered_logistic(y: Array, eta: Array, c: Array) -> Array:
    edges = np.pad(c, [(0, 0)] * (c.ndim - 1) + [(1, 1)], constant_values=(-np.inf, np.inf))
    chosen = y[..., None] == np.arange(1, c.shape[-1] + 2)
    low, high = (np.where(chosen, side, 0).sum(axis=-1) for side in (edges[..., :-1], edges[..., 1:]))
    return log_expit(eta - low) + log_expit(high - eta) + np.log(-np.expm1(low - high))


Bernoulli = builtin(
    "Bernoulli", "bernoulli", {"theta": PROBABILITY}, Support("integer", 0, 1),
    logpdf=lambda y, theta: xlogy(y, theta) + xlog1py(1 - y, -theta),
    draw=lambda rng, shape, theta: rng.random(shape) < theta,
    scipy=lambda stats, theta: stats.bernoulli(theta),
)  # fmt: skip
Binomial = builtin(
    "Binomial", "binomial", {"N": COUNT, "theta": PROBABILITY}, _TRIALS,
    logpdf=lambda y, n, theta: _log_choose(n, y) + xlogy(y, theta) + xlog1py(n - y, -theta),
    draw=lambda rng, shape, n, theta: rng.binomial(n.astype(int), theta, shape),
    scipy=lambda stats, n, theta: stats.binom(n, theta),
)  # fmt: skip
BetaBinomial = builtin(
    "BetaBinomial", "beta_binomial", {"N": COUNT, "alpha": POSITIVE, "beta": POSITIVE}, _TRIALS,
    logpdf=lambda y, n, alpha, beta: _log_choose(n, y) + betaln(y + alpha, n - y + beta) - betaln(alpha, beta),
    draw=lambda rng, shape, n, alpha, beta: rng.binomial(n.astype(int), rng.beta(alpha, beta, shape)),
    scipy=lambda stats, n, alpha, beta: stats.betabinom(n, alpha, beta),
)  # fmt: skip
Poisson = builtin(
    "Poisson", "poisson", {"rate": NONNEGATIVE}, _COUNTS,
    logpdf=lambda y, rate: xlogy(y, rate) - rate - gammaln(y + 1),
    draw=lambda rng, shape, rate: _poisson(rng, rate, shape),
    scipy=lambda stats, rate: stats.poisson(rate),
)  # fmt: skip
NegBinomial = builtin(
    "NegBinomial", "neg_binomial", {"alpha": POSITIVE, "beta": POSITIVE}, _COUNTS,
    logpdf=_neg_binomial,
    draw=lambda rng, shape, alpha, beta: _poisson(rng, rng.standard_gamma(alpha, shape) / beta, shape),
    scipy=lambda stats, alpha, beta: stats.nbinom(alpha, beta / (1 + beta)),
)  # fmt: skip
NegBinomial2 = builtin(
    "NegBinomial2", "neg_binomial_2", {"mu": POSITIVE, "phi": POSITIVE}, _COUNTS,
    logpdf=lambda y, mu, phi: _neg_binomial(y, phi, phi / mu),
    draw=lambda rng, shape, mu, phi: _poisson(rng, rng.standard_gamma(phi, shape) * mu / phi, shape),
    scipy=lambda stats, mu, phi: stats.nbinom(phi, phi / (mu + phi)),
)  # fmt: skip
Categorical = builtin(
    "Categorical", "categorical", {"theta": SIMPLEX}, _CATEGORIES,
    logpdf=_category,
    draw=lambda rng, shape, theta: 1 + (rng.random(shape)[..., None] > np.cumsum(theta, -1)[..., :-1]).sum(-1),
)  # fmt: skip
OrderedLogistic = builtin(
    "OrderedLogistic", "ordered_logistic", {"eta": REAL, "c": INCREASING}, _CATEGORIES,
    logpdf=_ordered_logistic,
    draw=lambda rng, shape, eta, c: 1 + (rng.logistic(eta, 1, shape)[..., None] > c).sum(-1),
)  # fmt: skip


def _linked(family: Family, argument: str, link: str, logpdf: Callable[..., Array]) -> tuple[int, Family]:
    """Stan's form of a family that takes one argument on the log or logit scale."""
    position, inverse, draw = list(family.arguments).index(argument), np.exp if link == "log" else expit, family.draw
    assert draw is not None

    def natural(args: tuple[Array, ...]) -> list[Array]:
        return [inverse(arg) if i == position else arg for i, arg in enumerate(args)]

    return position, builtin(
        family.name + link.title(), f"{family.stan}_{link}", family.arguments | {argument: REAL}, family.support,
        logpdf=logpdf,
        draw=lambda rng, shape, *args: draw(rng, shape, *natural(args)),
    )  # fmt: skip


#: For a family and the function around one of its arguments: that position, and the fused family.
LINKED = {
    (Bernoulli, "inv_logit"): _linked(Bernoulli, "theta", "logit", lambda y, eta: log_expit((2 * y - 1) * eta)),
    (Binomial, "inv_logit"): _linked(
        Binomial, "theta", "logit", lambda y, n, eta: _log_choose(n, y) + y * eta + n * log_expit(-eta)
    ),
    (Poisson, "exp"): _linked(Poisson, "rate", "log", lambda y, eta: y * eta - np.exp(eta) - gammaln(y + 1)),
    (NegBinomial2, "exp"): _linked(
        NegBinomial2, "mu", "log", lambda y, eta, phi: _neg_binomial(y, phi, phi * np.exp(-eta))
    ),
}
