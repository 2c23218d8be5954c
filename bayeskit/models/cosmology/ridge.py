"""The pass that straightens the curved ridge along which supernovae leave Omega_m and w.

A rough posterior of the two is worked out on a grid, from magnitudes standardised with the usual slopes. It gives a
power of Omega_m that is symmetric, and the mean and sd of log(-w) at each Omega_m. NUTS then samples that power and
the standardised log(-w). The Jacobian is exact, so a poor grid costs time and never accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from bayeskit.language import functions as fn
from bayeskit.language.dataset import Dataset, Values
from bayeskit.language.distributions.continuous import Flat
from bayeskit.language.expressions import Expr
from bayeskit.language.graph import Graph, Variable
from bayeskit.language.nodes import Array
from bayeskit.models.cosmology.catalogue import USUAL_SLOPES
from bayeskit.models.cosmology.universe import radial_distance

_MATTER, _LOG_W = np.linspace(0.005, 0.8, 80), np.linspace(-1.5, 1.3, 141)
_POWERS = np.linspace(1, 3, 9)
_REDSHIFT_BINS = 12
#: Past this sd of log(-w) at a given Omega_m, there is no ridge to speak of.
_WIDEST = 0.2
#: Past this mean chi-square of a supernova, the rough posterior is too narrow, and would slow the sampler.
_WORST_CHI_SQUARE = 4.0


@dataclass(frozen=True)
class _Ridge:
    power: float
    #: Below this value of Omega_m^power, its logarithm is sampled.
    knee: float
    #: Polynomials in Omega_m, from the constant up: the mean of log(-w), and the log of its sd.
    centre: Array
    log_sd: Array


def _rough_posterior(values: Values) -> Array | None:
    """By (Omega_m, w), from the mean magnitudes in a few bins of redshift. None if they scatter more than is usual."""
    u, near = np.log1p(values["z_cmb"]), 5 * np.log10((1 + values["z_hel"]) * np.log1p(values["z_cmb"]))
    residual = values["mb"] - USUAL_SLOPES[0] * values["x1"] - USUAL_SLOPES[1] * values["color"] - near
    weight = 1 / (values["var_mb"] + USUAL_SLOPES[1] ** 2 * values["var_color"] + 0.05**2)
    bins = np.unique((_REDSHIFT_BINS * u / u.max()).astype(int), return_inverse=True)[1]
    total = np.bincount(bins, weight)
    mean_u, mean_residual = (np.bincount(bins, weight * column) / total for column in (u, residual))
    if np.mean(weight * (residual - mean_residual[bins]) ** 2) > _WORST_CHI_SQUARE:
        return None
    matter, w = _MATTER[:, None, None], -np.exp(_LOG_W)[:, None]
    gaps = mean_residual - 5 * np.log10(radial_distance(mean_u[None, None], Omega_m=matter, w=w) / mean_u)
    gaps -= (gaps @ total / total.sum())[..., None]
    return softmax(-(gaps**2 @ total + matter[..., 0] ** 2 + (w[:, 0] + 1) ** 2) / 2 + _LOG_W)


def _ridge(values: Values) -> _Ridge | None:
    if (joint := _rough_posterior(values)) is None:
        return None
    marginal = joint.sum(axis=1)
    given = joint / np.maximum(marginal, 1e-300)[:, None]
    mean = given @ _LOG_W
    sd = np.sqrt(np.maximum(given @ _LOG_W**2 - mean**2, np.diff(_LOG_W)[0] ** 2 / 4))
    if not marginal @ sd < _WIDEST or (marginal > 1e-3).sum() < 5:
        return None
    powered = _MATTER ** _POWERS[:, None]
    centred = powered - (powered @ marginal)[:, None]
    spreads = np.sqrt(centred**2 @ marginal)
    best = np.abs(centred**3 @ marginal / spreads**3).argmin()
    fit, weights = np.polynomial.polynomial.polyfit, marginal**0.25
    centre, log_sd = fit(_MATTER, mean, 3, w=weights), fit(_MATTER, np.log(sd), 1, w=weights)
    return _Ridge(float(_POWERS[best]), round(float(spreads[best]) / 2, 4), centre.round(3), log_sd.round(3))


def _polynomial(coefficients: Array, x: Expr) -> Expr:
    constant, *others = coefficients.tolist()
    return constant + x * (others[0] if len(others) == 1 else _polynomial(coefficients[1:], x))


def _restated(graph: Graph, parameter: Variable, origin: Expr, value: Expr, log_jacobian: Expr) -> list[Variable]:
    """A parameter as a function of a new free one, whose value in the declared model is `origin`."""
    name = parameter.name
    return [
        Variable(f"{name}_free", "parameter", (), Flat, value=origin._node, reported=False, doc=f"gives {name}"),
        Variable(name, "defined", (), value=value._node, doc=parameter.doc),
        replace(
            parameter, name=graph.unused_name(f"{name}_prior"), role="term", value=parameter.node, start=None, knee=None
        ),
        Variable(graph.unused_name(f"{name}_jacobian"), "term", (), value=log_jacobian._node, doc="Jacobian"),
    ]


def straighten(graph: Graph, data: Dataset | None) -> Graph:
    """For flat wCDM under the default priors, with nothing but light curves."""
    if data is None or np.isnan(data.values.get("mb", np.nan)).any() or (ridge := _ridge(data.values)) is None:
        return graph
    matter, w = Expr(graph["Omega_m"].node), Expr(graph["w"].node)
    matter_free, w_free = (Expr(Variable(f"{name}_free", "parameter", ()).node) for name in ("Omega_m", "w"))

    scaled, softened = matter**ridge.power / ridge.knee, ridge.knee * fn.log1p_exp(matter_free)
    # Where Omega_m rounds to zero, this ratio is 0 / 0, and Stan rejects the point.
    # The equal form (1 - power) * log(Omega_m) would be +inf there, and would trap a chain.
    log_jacobian = fn.log(matter / softened) - fn.log1p_exp(-matter_free)
    origin = scaled + fn.log(-fn.expm1(-scaled))
    new = {"Omega_m": _restated(graph, graph["Omega_m"], origin, softened ** (1 / ridge.power), log_jacobian)}

    centre, log_sd = _polynomial(ridge.centre, matter), _polynomial(ridge.log_sd, matter)
    log_w = centre + fn.exp(log_sd) * w_free
    new["w"] = _restated(graph, graph["w"], (fn.log(-w) - centre) / fn.exp(log_sd), -fn.exp(log_w), log_w + log_sd)
    return graph.expanding(lambda variable: new.get(variable.name, [variable]))
