"""R-hat and effective sizes by Stan's own estimators, which match ArviZ's without its import time."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import stanli

from bayeskit.engines.protocol import cores
from bayeskit.language.nodes import Array

MEASURES = ("ess_bulk", "ess_tail", "r_hat")
_COLUMNS_AT_ONCE = 32


def _summarise(draws: Array) -> Array:
    summary = stanli.Fit([f"x{i}" for i in range(draws.shape[2])], draws, None, 0, 0).summary()
    return np.column_stack([getattr(summary, name) for name in MEASURES])


def convergence(draws: Array) -> Array:
    """One row of `MEASURES` for each column of (chain, draw, column); NaN where ties defeat the estimator."""

    def measure(start: int) -> Array:
        return _summarise(draws[:, :, start : start + _COLUMNS_AT_ONCE])

    if draws.shape[1] < 4 or not draws.shape[2]:
        return np.full((draws.shape[2], len(MEASURES)), np.nan)
    with ThreadPoolExecutor(cores()) as pool:
        return np.concatenate(list(pool.map(measure, range(0, draws.shape[2], _COLUMNS_AT_ONCE))))
