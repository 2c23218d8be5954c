"""The Hubble diagram, and contours of the cosmological parameters."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from bayeskit.models.cosmology.distances import modulus
from bayeskit.results import style
from bayeskit.results.fit import Fit

_SYMBOLS = {"Omega_m": r"$\Omega_m$", "Omega_L": r"$\Omega_\Lambda$", "w": "$w$", "wa": "$w_a$", "M0": "$M_0$"}


def hubble(fit: Fit, free: tuple[str, ...]) -> Figure:
    """Standardised distance moduli against redshift, and their residuals, with the posterior's 90% band."""
    data, mean = fit._needing_model("This plot").data.values, fit.posterior.mean(("chain", "draw"))
    z = data["z_cmb"] if "z_cmb" in data else data["z_grid"][data["z_position"]]
    seen = data["mb"] - mean["M0"].values
    variance = data["var_mb"] if "var_mb" in data else data["eigenvalues"] @ data["eigenvectors"] ** 2
    if "x1" in data:
        subset = data.get("has_host", 0)
        alpha, beta = (
            mean[name].values + subset * (mean.get(f"{name}_subset", mean[name]) - mean[name]).values
            for name in ("alpha", "beta")
        )
        seen = seen + alpha * data["x1"] - beta * data["color"]
        if "host" in data:
            seen = seen - subset * ((data["host"] - data["host"][subset > 0].mean(axis=0)) @ mean["gamma"].values)
        cross = alpha * data["cov_mb_x1"] - beta * data["cov_mb_color"] - alpha * beta * data["cov_x1_color"]
        variance = variance + alpha**2 * data["var_x1"] + beta**2 * data["var_color"] + 2 * cross
    seen = seen - 5 * np.log10((1 + data["z_hel"]) / (1 + z))
    error = np.sqrt(variance + mean["sigma_res"].values ** 2)

    grid, draws = np.geomspace(0.95 * z.min(), 1.05 * z.max(), 120), fit._thinned(300)
    columns = np.column_stack([draws[name].values.ravel() for name in (*free, "M0")])
    with np.errstate(invalid="ignore"):
        curves = np.array(
            [modulus(grid, grid, float(data["H0"]), **dict(zip(free, row, strict=False))) + row[-1] for row in columns]
        )
    curves -= mean["M0"].values
    middle = np.nanmedian(curves, axis=0)

    figure, (top, bottom) = style.panels(2, 1, (7.5, 2.7), sharex=True, height_ratios=(2, 1))
    points = {"fmt": ".", "color": style.DATA, "alpha": 0.35, "markersize": 3, "elinewidth": 0.5}
    top.errorbar(z, seen, error, label="standardised supernovae", **points)  # type: ignore[arg-type]
    style.band(top, grid, curves, label="posterior median and 90% band")
    bottom.errorbar(z, seen - np.interp(np.log(z), np.log(grid), middle), error, **points)  # type: ignore[arg-type]
    style.band(bottom, grid, curves - middle)
    top.set(xscale="log", ylabel="distance modulus (mag)", title="Hubble diagram")
    bottom.set(xlabel="redshift", ylabel="residual (mag)")
    top.legend(frameon=False)
    return figure


def contours(fit: Fit, free: tuple[str, ...]) -> Figure:
    """The regions that hold 68% and 95% of the posterior, for each pair of cosmological parameters."""
    pairs = list(combinations(free if len(free) > 1 else (*free, "M0"), 2))
    figure, panels = style.panels(len(pairs), size=(4.6, 4) if len(pairs) == 1 else (3.3, 3.2))
    draws = fit._thinned(4000)
    for axes, pair in zip(panels, pairs, strict=True):
        points = np.array([draws[name].values.ravel() for name in pair])
        density = stats.gaussian_kde(points)
        mesh = np.meshgrid(*(np.linspace(v.min() - 0.3 * v.std(), v.max() + 0.3 * v.std(), 80) for v in points))
        height = density(np.array([side.ravel() for side in mesh])).reshape(mesh[0].shape)
        levels = [*np.quantile(density(points), [0.05, 0.32]), 2 * height.max()]
        axes.contourf(*mesh, height, levels, colors=[(style.MODEL, 0.3), (style.MODEL, 0.7)])
        reference = {"color": style.DATA, "linestyle": "--", "linewidth": 0.8}
        if pair[1] in ("w", "wa"):
            axes.axhline(-1 if pair[1] == "w" else 0, label="cosmological constant", **reference)  # type: ignore[arg-type]
        elif pair[1] == "Omega_L":
            axes.axline((0.3, 0.7), slope=-1, label="flat", **reference)  # type: ignore[arg-type]
        axes.set(xlabel=_SYMBOLS[pair[0]], ylabel=_SYMBOLS[pair[1]])
    if len(free) > 1:
        panels[0].legend(frameon=False)
    figure.suptitle("68% and 95% regions")
    return figure
