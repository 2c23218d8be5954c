"""All that differs between ArviZ 0.x, which Python 3.11 gets, and ArviZ 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from bayeskit.language.nodes import Array


@cache
def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 0.23 announces 1.0 on import
        import arviz

    return arviz


def is_legacy() -> bool:
    return bool(arviz().__version__.startswith("0."))


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """An InferenceData for ArviZ 0.x, and a DataTree for 1.x."""
    if not is_legacy():
        return xr.DataTree.from_dict(dict(groups))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about groups that it does not know
        return arviz().InferenceData(**groups)


def smoothed(log_weights: Array, relative_ess: float = 1.0) -> tuple[Array, Array]:
    """Pareto-smoothed log weights, normalised along the last axis, and each row's Pareto k."""
    rows = log_weights.reshape(-1, log_weights.shape[-1])
    weights = np.full(rows.shape, -np.log(rows.shape[1]))
    shapes = np.zeros(len(rows))
    varies = np.ptp(rows, axis=1) > 1e-9  # equal weights have no tail to fit
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if varies.any() and is_legacy():
            weights[varies], shapes[varies] = arviz().psislw(rows[varies], relative_ess)
        elif varies.any():
            from arviz_stats.base import array_stats

            weights[varies], shapes[varies] = array_stats.psislw(-rows[varies], r_eff=relative_ess, axis=-1)
    return weights.reshape(log_weights.shape), shapes.reshape(log_weights.shape[:-1])
