"""A site's tilted moments by NUTS, with old draws reweighted for as long as they serve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayeskit.inference import metric, warmup
from bayeskit.inference.ep.gaussians import Gaussian, matching
from bayeskit.inference.ep.laplace import local_noise
from bayeskit.inference.ep.site import Site
from bayeskit.inference.posterior import Posterior
from bayeskit.language.dataset import Values
from bayeskit.language.nodes import Array
from bayeskit.results.convergence import convergence
from bayeskit.results.pareto import smooth_tail

_TUNING, _BATCHES = 50, 20
#: Old draws serve while Pareto k and their effective share stay within these.
_MAX_PARETO_K, _LEAST_SHARE = 0.5, 0.5
STATISTICS = ("diverging", "n_steps", "tree_depth")


@dataclass(frozen=True)
class Request:
    cavity: Gaussian
    whole: Gaussian
    chains: int
    draws: int
    seed: tuple[int, ...]
    target_accept: float


@dataclass(frozen=True)
class Update:
    factor: Gaussian
    #: The Monte Carlo covariance of the site's mean score.
    noise: Array
    #: The third derivative of the site's log likelihood as each shared parameter moves, and the others with it.
    bend: Array
    sampled: bool
    r_hat: float


def normal_locals(state: Values, shared: Array, rng: np.random.Generator) -> Array:
    """Local free numbers from their Laplace approximation, given each row of `shared`."""
    noise = local_noise(state, rng.standard_normal((len(shared), *state["blocks"].shape)))
    return state["local"] + (shared - state["centre"]) @ state["response"] + noise


def _first_state(posterior: Posterior, state: Values, request: Request, rng: np.random.Generator) -> warmup.State:
    """Chains and metric from the Laplace approximation."""
    shared = request.whole.transform(rng.standard_normal((request.chains, len(request.whole.shift))))
    points = np.hstack([shared, normal_locals(state, shared, rng)])
    usable = np.isfinite(posterior.target.log_density(points)[1]).all(axis=1)
    points[~usable] = np.concatenate([state["centre"], state["local"]])
    through = np.linalg.cholesky(request.whole.covariance).T @ np.hstack([np.eye(shared.shape[1]), state["response"]])
    blocks, own = state["blocks"], state["root"] @ state["root"].transpose(0, 2, 1)
    covariance = through.T @ through if 1 < points.shape[1] <= metric.LARGEST_DENSE else (through**2).sum(axis=0)
    for block, part in zip(blocks, own, strict=True):
        places, part = shared.shape[1] + block[block >= 0], part[np.ix_(block >= 0, block >= 0)]
        covariance[np.ix_(*[places] * covariance.ndim)] += part if covariance.ndim == 2 else np.diag(part)
    return warmup.State(points, (covariance + covariance.T) / 2, target_accept=request.target_accept)


def _sample(site: Site, state: Values, request: Request) -> Values:
    rng = np.random.default_rng(request.seed)
    with site.opened(request.cavity) as posterior:
        if "draws" in state:
            sampler = warmup.State(state["draws"][:, -1], state["metric"], *state["tuning"].tolist())
        else:
            sampler = _first_state(posterior, state, request, rng)
        sampler, chains, points = warmup.advance(posterior, sampler, _TUNING, request.draws, rng, parallel=1)
        posterior.check(points[0, :: max(1, request.draws // 3)])
        gradients = posterior.target.log_density(points.reshape(-1, points.shape[2]))[1].reshape(points.shape)
        inverse_metric = metric.estimate(points, gradients, sampler.inverse_metric, posterior.work)
    if chains.stats["diverging"].any():
        sampler = warmup.more_cautious(sampler)
    shared = points[:, :, : site.shared]
    return state | {
        "draws": points,
        "scores": gradients[:, :, : site.shared] - request.cavity.gradient(shared),
        "metric": inverse_metric,
        "tuning": np.array([sampler.step_size, sampler.target_accept]),
        "cavity precision": request.cavity.precision,
        "cavity shift": request.cavity.shift,
        "r_hat": np.max(convergence(shared)[:, 2]),
        **{name: chains.stats[name] for name in STATISTICS},
    }


def _reweighted(state: Values, request: Request) -> Array | None:
    """Weights that take the draws in hand to the new cavity, or None if they won't do."""
    if "draws" not in state or state["draws"].shape[1] < request.draws:
        return None
    change = request.cavity - Gaussian(state["cavity precision"], state["cavity shift"])
    log_weights, shape = smooth_tail(change.log_density(state["draws"][:, :, : len(change.shift)]).ravel())
    weights = softmax(log_weights)
    share = 1 / (weights @ weights) / len(weights)
    # With nearly equal weights, the fitted tail is noise and does not matter.
    return weights if share > 0.95 or (shape < _MAX_PARETO_K and share > _LEAST_SHARE) else None


def update(site: Site, state: Values, request: Request) -> tuple[Values, Update]:
    weights = old = _reweighted(state, request)
    if weights is None:
        state = _sample(site, state, request)
        weights = np.full(request.chains * request.draws, 1 / (request.chains * request.draws))
    shared = state["draws"][:, :, : site.shared].reshape(-1, site.shared)
    factor, residuals = matching(shared, state["scores"].reshape(shared.shape), weights)
    sums = np.array([part.sum(axis=0) for part in np.array_split(weights[:, None] * residuals, _BATCHES)])
    return state, Update(factor, sums.T @ sums, bend(shared, residuals, weights), old is None, float(state["r_hat"]))


def bend(points: Array, residuals: Array, weights: Array) -> Array:
    """The mean third derivative along each coordinate's regression line, by Stein's identity for a normal."""
    gaps = points - weights @ points
    covariance = gaps.T @ (weights[:, None] * gaps)
    return weights @ (residuals @ covariance * gaps**2) / np.diag(covariance) ** 3


def _regression(x: Array, y: Array) -> Array:
    """The least-squares slopes of each column of y on the columns of x."""
    scale = x.std(axis=0)
    return np.linalg.lstsq((x - x.mean(axis=0)) / scale, y - y.mean(axis=0), rcond=None)[0] / scale[:, None]


def local_slopes(shared: Array, local: Array, laplace: Array) -> Array:
    """The regression of local on shared draws, shrunk towards the slopes of the Laplace approximation.

    Noise in these slopes would tie every local parameter falsely to the shared ones, and with many groups that adds up.
    So the draws correct Laplace's slopes only as far as their two halves agree on the correction.
    """
    residuals, half = local - shared @ laplace, len(shared) // 2
    whole, first, second = (
        _regression(shared[rows], residuals[rows]) for rows in (slice(None), slice(half), slice(half, None))
    )
    precision = 1 / residuals.var(axis=0)
    # The halves' noise is independent, so their product estimates the square of the true correction.
    signal, signal_and_noise = (first * second) @ precision, whole**2 @ precision
    trusted_share = np.clip(signal / np.maximum(signal_and_noise, 1e-300), 0, 1)
    return laplace + trusted_share[:, None] * whole


def local_draws(
    site: Site, state: Values, request: tuple[Array, tuple[int, ...], bool]
) -> tuple[Values, tuple[Values, Values]]:
    """The site's local parameters, to go with the given draws of the shared ones; and the sampler's statistics.

    Each of the site's own draws is moved along the regression of local on shared parameters.
    """
    shared, seed, stick_breaking = request
    if "draws" in state:
        own, local = np.hsplit(state["draws"].reshape(len(shared), -1), [site.shared])
        local = local + (shared - own) @ local_slopes(own, local, state["response"])
    else:
        local = normal_locals(state, shared, np.random.default_rng(seed))
    layout = site.layout(stick_breaking)
    values = layout.constrain(np.hstack([shared, local]))[0]
    stats = {name: state[name] for name in STATISTICS if name in state}
    return {}, ({variable.name: values[variable.name] for variable in layout.parameters[1:]}, stats)
