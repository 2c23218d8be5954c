"""The table of means, intervals and convergence measures."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from bayeskit.engines.convergence import MEASURES, convergence
from bayeskit.language.nodes import Array
from bayeskit.results import arviz_adapter, labelled
from bayeskit.results.diagnostics import MAX_R_HAT, MIN_ESS_PER_CHAIN


def measures(array: xr.DataArray) -> pd.DataFrame:
    """Effective sizes and R-hat of each element; NaN for one that is constant by construction."""
    draws = labelled.columns(array)
    with np.errstate(invalid="ignore"):
        varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws[0, 0])
    table = np.full((draws.shape[2], len(MEASURES)), np.nan)
    table[varies] = convergence(draws[:, :, varies])
    for column in np.flatnonzero(varies & np.isnan(table[:, 2]) & (draws.shape[1] >= 4)):
        table[column] = arviz_adapter.convergence(draws[:, :, column])
    return pd.DataFrame(table, labelled.element_names(array), list(MEASURES))


def moments(array: xr.DataArray, prob: float, weights: Array | None = None) -> pd.DataFrame:
    """Mean, sd and the central interval of each element. Any weights sum to 1."""
    draws = labelled.columns(array)
    flat = draws.reshape(-1, draws.shape[2])
    tails = [(1 - prob) / 2, (1 + prob) / 2]
    with np.errstate(invalid="ignore"):
        if weights is None:
            table = {"mean": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=min(1, len(flat) - 1))}
            ends = np.quantile(flat, tails, axis=0)
        else:
            table = {"mean": weights @ flat, "sd": np.sqrt(weights @ (flat - weights @ flat) ** 2)}
            ends = np.quantile(flat, tails, axis=0, weights=weights, method="inverted_cdf")
    table |= {f"{100 * p:.4g}%": values for p, values in zip(tails, ends, strict=True)}
    return pd.DataFrame(table, labelled.element_names(array))


def worst_first(table: pd.DataFrame, chains: int) -> pd.DataFrame:
    """Rows that fail a check, worst first; then those of small variables. `size` is each row's variable's."""
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    excess = np.fmax((table["r_hat"] - 1) / (MAX_R_HAT - 1), MIN_ESS_PER_CHAIN * chains / ess)
    return table.iloc[
        np.lexsort((-excess.fillna(0) * (table["size"] > 1), table["size"], -excess.where(excess > 1, 0)))
    ]
