"""The kernel's bandwidth as a function of age."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayeskit.language.nodes import Array
from bayeskit.models.surveys.questionnaire import GENDERS

#: Cubic B-splines on 11 knots.
BASIS_SIZE = 13
#: The ego's gender, then the alter's.
PAIRS = tuple(f"{ego}-{alter}" for ego in GENDERS for alter in GENDERS)


def spline_basis(age: Array, knots: Array) -> Array:
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(np.clip(age, knots[0], knots[-1] - 1e-9), knots, 3).toarray()


def bandwidth_at(posterior: xr.Dataset, ages: Array, knots: Array) -> xr.DataArray:
    """Draws of the bandwidth, by (chain, draw, ego_gender, alter_gender, age)."""
    level = posterior["bandwidth"].expand_dims(age=ages, axis=-1)
    if "spline_z" not in posterior:
        return level
    bends = np.einsum("cd,cdbp,ab->cdpa", posterior["spline_sd"], posterior["spline_z"], spline_basis(ages, knots))
    return level * np.exp(bends.reshape(level.shape))
