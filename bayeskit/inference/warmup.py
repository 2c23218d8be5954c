"""Warm-up in short stages that pool all chains, in place of Stan's own, which starts each from nothing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypedDict, Unpack

import numpy as np

from bayeskit.engines import Chains, Settings
from bayeskit.engines.protocol import FIXED_METRIC_WARMUP, Progress
from bayeskit.errors import ModelError
from bayeskit.inference import metric
from bayeskit.inference.modes import Mode, find_modes
from bayeskit.inference.posterior import Sampled
from bayeskit.language.nodes import Array

#: Past this many parameters, a mode is seldom typical and its Hessian is dear.
_LARGEST_FOR_MODE = 150
#: A mode this much lighter than the best, in log probability, gets no chain.
_NEGLIGIBLE = 15.0
#: The shares of warm-up that its stages take. The rest tunes the final step size.
_STAGES = (0.04, 0.06, 0.12, 0.2, 0.38)
#: The acceptance rates to aim at, each tried when the one before gave divergences.
_CAUTION = (0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True)
class State:
    """All that NUTS carries from one run to the next."""

    points: Array
    inverse_metric: Array
    step_size: float = 0.5
    target_accept: float = _CAUTION[0]
    max_depth: int = 10


def advance(
    posterior: Sampled,
    state: State,
    tune: int,
    draws: int,
    rng: np.random.Generator,
    progress: Progress | None = None,
    parallel: int | None = None,
    thin: int = 1,
) -> tuple[State, Chains, Array]:
    """Adapt the step size for `tune` iterations, then draw. Gives every `thin`th draw as free numbers too."""
    settings = Settings(
        chains=len(state.points),
        warmup=tune,
        draws=draws,
        seed=int(rng.integers(2**31 - 1)),
        target_accept=state.target_accept,
        max_depth=state.max_depth,
        starts=posterior.starts(state.points),
        inverse_metric=state.inverse_metric,
        step_size=state.step_size,
        parallel=parallel,
    )
    chains = posterior.target.sample(settings, progress)
    if np.isposinf(chains.stats["lp"]).any():
        raise ModelError(
            "A chain reached a point where the density is infinite, and stuck there. Look for a potential or a prior "
            "that grows without limit at the edge of a parameter's range, and keep the parameter away from that edge."
        )
    points = posterior.points({name: value[:, (draws - 1) % thin :: thin] for name, value in chains.values.items()})
    return replace(state, points=points[:, -1], step_size=float(np.median(chains.stats["step_size"]))), chains, points


def nearby_modes(posterior: Sampled, starts: Array) -> list[Mode]:
    """The modes reached from `starts`, if the posterior is small enough for them to be of use."""
    return find_modes(posterior, starts) if starts.shape[1] <= _LARGEST_FOR_MODE else []


def initial_state(posterior: Sampled, starts: Array, modes: list[Mode], rng: np.random.Generator) -> State:
    """Start in the normal approximation at the modes where it holds, and otherwise at `starts`."""
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]
    typical = [_typical_points(posterior, mode, len(starts), rng) for mode in modes]
    if modes and all(len(points) == len(starts) for points in typical):
        # Chains are spread over all the modes that matter, so that R-hat can tell.
        points = np.array([typical[chain % len(modes)][chain] for chain in range(len(starts))])
        covariance = modes[0].covariance
        return State(points, covariance if len(covariance) > 1 else covariance[0])  # Stan refuses a tiny 1 x 1 matrix
    steepness = np.abs(posterior.target.log_density(starts)[1]).mean(axis=0)
    return State(starts, 1 / np.clip(np.nan_to_num(steepness), 1, 1e12))


def _typical_points(posterior: Sampled, mode: Mode, count: int, rng: np.random.Generator) -> Array:
    points = mode.sample(2 * count + 8, rng)
    log_densities, gradients = posterior.target.log_density(points)
    fits = (mode.log_density - log_densities < mode.distance(points) + 5) & np.isfinite(gradients).all(axis=1)
    return points[fits][:count] if fits.mean() >= 0.5 else points[:0]


def more_cautious(state: State) -> State:
    return replace(state, target_accept=next((r for r in _CAUTION if r > state.target_accept), state.target_accept))


def final_tuning(iterations: int) -> int:
    """How much of the warm-up goes to the final step size."""
    return iterations if iterations < 40 else min(round(iterations * (1 - sum(_STAGES))), FIXED_METRIC_WARMUP)


def stage_lengths(iterations: int) -> list[int]:
    ends = np.round(np.cumsum(_STAGES) / sum(_STAGES) * iterations).astype(int)
    return np.diff(ends, prepend=0).tolist()


def stages(
    posterior: Sampled,
    state: State,
    iterations: int,
    rng: np.random.Generator,
    *,
    cautious: bool = True,
    progress: Progress | None = None,
    parallel: int | None = None,
    first: int = 0,
) -> Iterator[tuple[int, State, Chains]]:
    """Spend `iterations` on the metric, from the stage `first` on. Gives each stage's number, state and draws.

    If `cautious`, answer divergences with smaller steps.
    """
    work, max_depth = posterior.work, state.max_depth
    for stage, length in enumerate(stage_lengths(iterations)):
        if length < 1 or stage < first:
            continue
        tune = min(length // 2, max(10, length // 4), FIXED_METRIC_WARMUP)
        # While the metric is poor, long trajectories cost much and teach little.
        state = replace(state, max_depth=min(max_depth, 6 + stage))
        state, chains, points = advance(posterior, state, tune, length - tune, rng, progress, parallel)
        if points.shape[1] > 3:
            points = points[:, :: 1 + points.shape[1] // 200]
            gradients = posterior.target.log_density(points.reshape(-1, points.shape[2]))[1].reshape(points.shape)
            state = replace(state, inverse_metric=metric.estimate(points, gradients, state.inverse_metric, work))
        if cautious and stage >= len(_STAGES) - 2 and chains.stats["diverging"].any():
            state = more_cautious(state)
        yield stage, replace(state, max_depth=max_depth), chains


class StageOptions(TypedDict, total=False):
    """The keyword arguments of `stages`."""

    cautious: bool
    progress: Progress | None
    parallel: int | None
    first: int


def warm_up(
    posterior: Sampled, state: State, iterations: int, rng: np.random.Generator, **options: Unpack[StageOptions]
) -> State:
    """The state after all the `stages`."""
    return [state, *(reached for _, reached, _ in stages(posterior, state, iterations, rng, **options))][-1]
