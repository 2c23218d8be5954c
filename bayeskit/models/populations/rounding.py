"""Shares into whole numbers of members."""

from __future__ import annotations

import numpy as np

from bayeskit.language.nodes import Array


def whole_counts(shares: Array, size: int, rng: np.random.Generator) -> Array:
    """size x shares rounded at random, so that the total is exact and no bin is biased."""
    return np.diff(
        np.floor(np.append(np.cumsum(shares[:-1]) * size + rng.random(), size)).clip(max=size), prepend=0
    ).astype(int)
