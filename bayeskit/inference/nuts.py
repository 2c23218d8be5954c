"""The default method: Stan's No-U-Turn sampler."""

from __future__ import annotations

from dataclasses import replace

from bayeskit.engines.progress import bar
from bayeskit.engines.protocol import cores
from bayeskit.errors import require_count, require_probability
from bayeskit.inference import warmup as adaptation
from bayeskit.inference.posterior import Posterior, on_working_engine
from bayeskit.inference.problem import Problem
from bayeskit.inference.starts import CHECKED_POINTS, checked_starts
from bayeskit.language.nodes import ROWS
from bayeskit.results.fit import Fit

_ROWS_FOR_THREADS = 20_000


def require_settings(warmup: int, target_accept: float | None, max_depth: int) -> None:
    require_count("warmup", warmup, 0)
    require_count("max_depth", max_depth)
    if target_accept is not None:
        require_probability("target_accept", target_accept)


def fit(problem: Problem, warmup: int = 500, target_accept: float | None = None, max_depth: int = 10) -> Fit:
    require_settings(warmup, target_accept, max_depth)

    def sample(posterior: Posterior) -> Fit:
        rng, last = problem.rng(2), adaptation.final_tuning(warmup)
        state = adaptation.initial_state(posterior, checked_starts(problem, posterior, problem.chains), rng)
        state = replace(state, target_accept=target_accept or problem.source.model._target_accept, max_depth=max_depth)
        with bar(problem.chains * (warmup + problem.draws), "Sampling", problem.progress) as progress:
            state = adaptation.warm_up(
                posterior,
                state,
                warmup - last,
                rng,
                cautious=target_accept is None,
                progress=progress,
                parallel=problem.parallel,
            )
            _, chains, points = adaptation.advance(
                posterior, state, last, problem.draws, rng, progress, problem.parallel
            )
        # Far from the posterior a small error drowns in the large terms, so check where it matters too.
        flat = points.reshape(-1, points.shape[2])
        posterior.check(flat[:: max(1, len(flat) // CHECKED_POINTS)])
        options = {"warmup": warmup, "target_accept": target_accept, "max_depth": max_depth}
        return problem.result(
            "nuts", options, posterior.program.from_stan(chains.values), chains.stats, posterior.target
        )

    large = len(problem.data.labels.get(ROWS, ())) >= _ROWS_FOR_THREADS
    threads = (problem.parallel or cores()) // problem.chains if large else 1
    return on_working_engine(problem.engine, problem.graph, problem.data, sample, threads)
