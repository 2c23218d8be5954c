"""What the two supernova models have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

from bayeskit.errors import mistake, require_choice
from bayeskit.language.expressions import Expr
from bayeskit.models.cosmology.distances import COSMOLOGIES, INTEGRATORS, declare_modulus
from bayeskit.models.cosmology.priors import Priors
from bayeskit.models.library import LibraryModel
from bayeskit.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Cosmology(LibraryModel):
    # The matter density and w lie along a curved ridge, which long steps fall off.
    _target_accept = 0.9

    def _declare_distances(self, priors: Priors, integrator: str) -> Expr:
        """Declare the cosmological parameters, and give each row's distance modulus."""
        require_choice("cosmology", self._options["cosmology"], COSMOLOGIES)
        require_choice("integrator", integrator, INTEGRATORS)
        H0, z_min = self._options["H0"], self._options["z_min"]
        if not (isinstance(H0, Real) and float(H0) > 0) or not (z_min is None or isinstance(z_min, Real)):
            raise mistake(f"H0 must be a positive number and z_min a number, not {H0!r} and {z_min!r}.")
        free = {name: priors.declare(name) for name in COSMOLOGIES[self._options["cosmology"]]}
        return declare_modulus(self, free, integrator)

    def _figures(self, fit: Fit) -> Mapping[str, Callable[[], Figure]]:
        from bayeskit.models.cosmology import plots

        free = COSMOLOGIES[self._options["cosmology"]]
        return {"hubble": partial(plots.hubble, fit, free), "contours": partial(plots.contours, fit, free)}
