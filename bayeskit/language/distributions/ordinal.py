"""Ordered categories: the cumulative, sequential and adjacent-category models (Bürkner and Vuorre, 2019).

With F an inverse link, `eta` the predictor, `c` the cutpoints and `disc` a discrimination:

    cumulative  P(y <= k) = F(disc * (c[k] - eta))
    sratio      P(y = k | y >= k) = F(disc * (c[k] - eta))
    cratio      P(y > k | y >= k) = F(disc * (eta - c[k]))
    acat        P(y = k + 1 | y is k or k + 1) = F(disc * (eta - c[k]))
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, ndtr, softmax

from bayeskit.language import functions as fn
from bayeskit.language import reductions
from bayeskit.language.distributions.discrete import Categorical, OrderedLogistic, categories_worth, log_share_of
from bayeskit.language.expressions import ArrayOrExpr, Elementwise, Expr
from bayeskit.language.family import INCREASING, POSITIVE, REAL, VECTOR, ClosedForms, Family, builtin, companion
from bayeskit.language.nodes import Array

#: A normal tail beyond this many sds is too small for a float.
_LARGEST_PROBIT = 37


@dataclass(frozen=True)
class _InverseLink:
    """F, 1 - F and the log of their ratio, for arrays and for expressions."""

    below: Elementwise
    above: Elementwise
    log_odds: Elementwise

    def mirrored(self) -> _InverseLink:
        return _InverseLink(lambda x: self.above(-x), lambda x: self.below(-x), lambda x: -self.log_odds(-x))


def _probit_log_odds(x: ArrayOrExpr) -> Any:
    within = np.minimum(np.maximum(x, -_LARGEST_PROBIT), _LARGEST_PROBIT)
    return np.log(ndtr(within) / ndtr(-within))


_LINKS = {
    "logit": _InverseLink(expit, lambda x: expit(-x), lambda x: x),
    "probit": _InverseLink(ndtr, lambda x: ndtr(-x), _probit_log_odds),
    "cloglog": _InverseLink(
        lambda x: -np.expm1(-np.exp(x)),
        lambda x: np.exp(-np.exp(x)),
        lambda x: np.exp(x) + np.log(-np.expm1(-np.exp(x))),
    ),
    "cauchit": _InverseLink(
        lambda x: 0.5 + np.arctan(x) / np.pi,
        lambda x: 0.5 - np.arctan(x) / np.pi,
        lambda x: np.log((np.pi / 2 + np.arctan(x)) / (np.pi / 2 - np.arctan(x))),
    ),
}


def _padded(values: Array, before: float | None = None, after: float | None = None) -> Array:
    widths = [(0, 0)] * (values.ndim - 1) + [(int(before is not None), int(after is not None))]
    return np.pad(values, widths, constant_values=before or after or 0)


def _cumulative_shares(link: _InverseLink, x: Array) -> Array:
    """F(b) - F(a) is written F(b) (1 - F(a)) - F(a) (1 - F(b)), which keeps its digits in both tails."""
    below, above = link.below(x), link.above(x)
    return _padded(below, after=1) * _padded(above, before=1) - _padded(below, before=0) * _padded(above, after=0)


def _sequential_shares(link: _InverseLink, x: Array) -> Array:
    return _padded(link.below(x), after=1) * _padded(np.cumprod(link.above(x), axis=-1), before=1)


def _adjacent_shares(link: _InverseLink, x: Array) -> Array:
    return softmax(_padded(np.cumsum(link.log_odds(-x), axis=-1), before=0), axis=-1)


def _numbers(c: Expr) -> Expr:
    """1, 2, ... along the cutpoints."""
    return reductions.cumulative_sum(reductions.ones_like(c))


def _cumulative_density(link: _InverseLink, y: Expr, eta: Expr, c: Expr, disc: Expr) -> Expr:
    is_upper, is_lower = (1.0 * (edge == _numbers(c)) for edge in (y, y - 1))
    has_upper, has_lower = reductions.sum(is_upper, 1), reductions.sum(is_lower, 1)
    upper, lower = has_upper * disc * (is_upper @ c - eta), has_lower * disc * (is_lower @ c - eta)
    up_to, beyond = has_upper * link.below(upper) + (1 - has_upper), has_lower * link.above(lower) + (1 - has_lower)
    return fn.log(up_to * beyond - has_lower * has_upper * link.below(lower) * link.above(upper))


def _sequential_density(link: _InverseLink, y: Expr, eta: Expr, c: Expr, disc: Expr) -> Expr:
    stops, passes = 1.0 * (y == _numbers(c)), 1.0 * (y > _numbers(c))
    can_stop, gaps = reductions.sum(stops, 1), passes * c - passes * eta
    stopped = can_stop * fn.log(link.below(can_stop * disc * (stops @ c - eta)))
    return stopped + reductions.sum(passes * fn.log(link.above(gaps * disc)), 1)


def _adjacent_density(link: _InverseLink, y: Expr, eta: Expr, c: Expr, disc: Expr) -> Expr:
    steps, numbers = link.log_odds((eta * reductions.ones_like(y) - c) * disc), _numbers(c)
    is_up_to = 1.0 * (fn.outer(numbers, 1 / numbers) < 1 + 1e-9)
    # The odds are taken against the category that was seen, so they overflow only if that one is impossible.
    seen = reductions.sum((y > numbers) * steps, 1)
    return -fn.log(fn.exp(-seen) + reductions.sum(fn.exp(steps @ is_up_to - seen), 1))


def _family(
    kind: str, name: str, link: _InverseLink, shares: Callable[..., Array], density: Callable[..., Expr]
) -> Family:
    def probabilities(eta: Array, c: Array, disc: Array) -> Array:
        return shares(link, disc[..., None] * (c - eta[..., None]))

    def draw(rng: np.random.Generator, shape: tuple[int, ...], *args: Array) -> Array:
        assert Categorical.draw is not None
        return Categorical.draw(rng, shape, probabilities(*args))

    cutpoints = INCREASING if kind == "cumulative" else VECTOR
    return builtin(
        f"{kind}_{name}".title().replace("_", ""), f"{kind}_{name}", {"eta": REAL, "c": cutpoints, "disc": POSITIVE},
        OrderedLogistic.support,
        logpdf=lambda y, *args: log_share_of(y, probabilities(*args)),
        draw=draw,
        location=0, rows_worth=categories_worth,
        closed=ClosedForms(partial(density, link)),
        source=companion(f"{kind}_{name}_lpmf"),
    )  # fmt: skip


#: By kind and link.
ORDINAL = {
    (kind, name): _family(kind, name, link.mirrored() if kind == "cratio" else link, shares, density)
    for kind, shares, density in (
        ("cumulative", _cumulative_shares, _cumulative_density),
        ("sratio", _sequential_shares, _sequential_density),
        ("cratio", _sequential_shares, _sequential_density),
        ("acat", _adjacent_shares, _adjacent_density),
    )
    for name, link in _LINKS.items()
}
