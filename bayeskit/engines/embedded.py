"""The default engine: stanli, which runs Stan in this process with no compiler."""

from __future__ import annotations

import threading
import warnings

import numpy as np
import stanli

from bayeskit.engines.progress import listening
from bayeskit.engines.protocol import Chains, Progress, Settings
from bayeskit.errors import EngineError, warn
from bayeskit.language.dataset import Values
from bayeskit.language.nodes import Array


#: stanc, which stanli embeds, keeps global state, and a Dask worker has several threads.
_ONE_AT_A_TIME = threading.Lock()
_THREAD = threading.local()
_LOADED_IN_MAIN = threading.current_thread() is threading.main_thread()


def prepare_thread() -> None:
    """Give this thread Stan's autodiff stack, without which stanli 0.24 crashes the process.

    Only its BridgeStan interface makes one, which then lasts as long as the thread.
    """
    if not hasattr(_THREAD, "ready") and not (
        _LOADED_IN_MAIN and threading.current_thread() is threading.main_thread()
    ):
        with _ONE_AT_A_TIME:
            stanli.bridgestan_model(stan_code="parameters { real x; }").log_density_gradient(np.zeros(1))
        _THREAD.ready = True


def syntax_error(code: str) -> str | None:
    """What stanc says is wrong with a program, if anything."""
    try:
        stanli.stan_to_mir(code)
    except RuntimeError as error:
        return str(error).strip()
    return None


class Embedded:
    """A program on stanli. See `Target`."""

    name = "embedded"
    version = f"stanli {stanli.__version__}"
    stick_breaking = False

    def __init__(self, code: str, data: Values) -> None:
        prepare_thread()
        try:
            with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as notes:
                warnings.simplefilter("always")
                self._model = stanli.Model(stan_code=code, data=data)
        except RuntimeError as error:
            raise EngineError(f"The embedded engine cannot load this program and data: {error}") from None
        for note in notes:
            said = str(note.message).partition(" Please report")[0]
            warn(f'{said} With engine="cmdstan", all of it runs at full speed.')

    def log_density(self, points: Array) -> tuple[Array, Array]:
        densities, gradients = np.full(len(points), -np.inf), np.full(points.shape, np.nan)
        for i, point in enumerate(points):
            try:
                densities[i], gradients[i] = self._model.log_prob_grad(point)
            except RuntimeError:
                continue
        return densities, gradients

    def mode(self, start: Values) -> Values | None:
        try:
            found = self._model.optimize(init=self._model.unconstrain(start))
        except (RuntimeError, ValueError):
            return None
        columns = Chains.from_columns(list(found), np.array([[list(found.values())]]))
        return {name: value[0, 0] for name, value in columns.values.items()}

    def sample(self, settings: Settings, progress: Progress | None = None) -> Chains:
        metric = settings.inverse_metric
        try:
            starts = settings.starts and np.array([self._model.unconstrain(start) for start in settings.starts])
            with listening(progress) as refresh:
                fit = self._model.sample(
                    chains=settings.chains,
                    parallel_chains=settings.workers,
                    seed=settings.seed,
                    warmup=settings.warmup,
                    samples=settings.draws,
                    delta=settings.target_accept,
                    max_depth=settings.max_depth,
                    inits=starts,
                    metric="dense_e" if metric is not None and metric.ndim == 2 else "diag_e",
                    inv_metric=metric,
                    step_size=settings.step_size,
                    adapt_engaged=settings.warmup > 0,
                    refresh=refresh,
                )
        except (RuntimeError, ValueError) as error:
            raise EngineError(f"The embedded engine could not sample: {error}") from None
        columns = np.concatenate([fit.sampler_stats, fit.draws()], axis=2)
        return Chains.from_columns([*stanli.SAMPLER_COLUMNS, *fit.names], columns)

    def close(self) -> None:
        del self._model
