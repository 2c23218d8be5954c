"""The default engine: stanli, which runs Stan in this process with no compiler."""

from __future__ import annotations

import threading
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import stanli

from bayeskit.engines.progress import listening
from bayeskit.engines.protocol import Chains, Progress, Settings
from bayeskit.errors import EngineError, warn
from bayeskit.language.dataset import Values
from bayeskit.language.nodes import Array

#: stanc, which stanli embeds, keeps global state, and a Dask worker has several threads.
_ONE_AT_A_TIME = threading.Lock()
_LOADING_THREAD = threading.current_thread()


def _has_autodiff_stack() -> bool:
    """stanli 0.24 crashes the process if it takes a gradient on a thread other than the one that loaded it.

    Elsewhere, only its BridgeStan interface and the sampler's own threads are safe.
    """
    return threading.current_thread() is _LOADING_THREAD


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
        self._code, self._data = code, data
        try:
            with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as notes:
                warnings.simplefilter("always")
                self._model = stanli.Model(stan_code=code, data=data)
        except RuntimeError as error:
            raise EngineError(f"The embedded engine cannot load this program and data: {error}") from None
        for note in notes:
            said = str(note.message).partition(" Please report")[0]
            warn(f'{said} With engine="cmdstan", all of it runs at full speed.')

    @cached_property
    def _bridged(self) -> Any:
        with _ONE_AT_A_TIME:
            return stanli.bridgestan_model(stan_code=self._code, data=self._data)

    def log_density(self, points: Array) -> tuple[Array, Array]:
        densities, gradients = np.full(len(points), -np.inf), np.full(points.shape, np.nan)
        evaluate = self._model.log_prob_grad if _has_autodiff_stack() else self._bridged.log_density_gradient
        for i, point in enumerate(np.ascontiguousarray(points)):
            try:
                densities[i], gradients[i] = evaluate(point)
            except RuntimeError:
                continue
        return densities, gradients

    def mode(self, start: Values) -> Values | None:
        try:
            point = self._model.unconstrain(start)
            found = self._model.optimize(init=point) if _has_autodiff_stack() else self._mode_by_scipy(point)
        except (RuntimeError, ValueError):
            return None
        columns = Chains.from_columns(list(found), np.array([[list(found.values())]]))
        return {name: value[0, 0] for name, value in columns.values.items()}

    def _mode_by_scipy(self, point: Array) -> dict[str, float]:
        from scipy.optimize import minimize

        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = minimize(lambda x: tuple(-v[0] for v in self.log_density(x[None])), point, jac=True, method="BFGS")
        return dict(zip(self._bridged.param_names(), self._bridged.param_constrain(found.x), strict=True))

    def sample(self, settings: Settings, progress: Progress | None = None) -> Chains:
        metric, least = settings.inverse_metric, 1 if _has_autodiff_stack() else 2  # two, so that it starts threads
        try:
            starts = settings.starts and np.array([self._model.unconstrain(start) for start in settings.starts])
            with listening(progress) as refresh:
                fit = self._model.sample(
                    chains=max(settings.chains, least),
                    parallel_chains=max(settings.workers, least),
                    threads_per_chain=settings.threads(self._code),
                    seed=settings.seed,
                    warmup=settings.warmup,
                    samples=settings.draws,
                    delta=settings.target_accept,
                    max_depth=settings.max_depth,
                    inits=starts[0] if starts is not None and len(starts) == 1 else starts,
                    metric="dense_e" if metric is not None and metric.ndim == 2 else "diag_e",
                    inv_metric=metric,
                    step_size=settings.step_size,
                    adapt_engaged=settings.warmup > 0,
                    refresh=refresh,
                )
        except (RuntimeError, ValueError) as error:
            raise EngineError(f"The embedded engine could not sample: {error}") from None
        columns = np.concatenate([fit.sampler_stats, fit.draws()], axis=2)[: settings.chains]
        if failed := int(np.isnan(columns[:, :, len(stanli.SAMPLER_COLUMNS) :]).all(axis=2).sum()):
            raise EngineError(
                f"The embedded engine lost {failed:,} draws, because the generated quantities failed there. "
                "Look for an argument out of range, or a value outside its declared bounds."
            )
        return Chains.from_columns([*stanli.SAMPLER_COLUMNS, *fit.names], columns)

    def close(self) -> None:
        vars(self).clear()
