"""Magnitudes at any age and mass, and the prior of mass given age."""

from __future__ import annotations

import numpy as np

from bayeskit.errors import DataError
from bayeskit.language.nodes import Array

#: A binary's companion has between this share of the primary's mass and all of it, uniformly.
LEAST_RATIO = 0.4


class Isochrones:
    """A star's `place` runs from 0 to 1, evenly in log mass, up to the heaviest star of its age.

    Neighbouring ages are interpolated at equal places, which keeps their late stages in step.
    """

    def __init__(self, age: Array, mass: Array, magnitudes: Array, mix: Array) -> None:
        self.ages, self.mix = np.unique(age), mix
        rows = [np.flatnonzero(age == own)[np.argsort(mass[age == own], kind="stable")] for own in self.ages]
        self.lightest = max(mass[own[0]] for own in rows)
        self._spans = np.log([mass[own[-1]] / self.lightest for own in rows])
        if not (self._spans > 0).all():
            raise DataError("The isochrones' ranges of mass do not overlap. Use a table that starts at low masses.")
        self._places = [np.log(mass[own] / self.lightest) / span for own, span in zip(rows, self._spans, strict=True)]
        self._magnitudes = [magnitudes[own] for own in rows]

    def span(self, age: Array) -> Array:
        """The log of the heaviest mass over the lightest."""
        return np.interp(age, self.ages, self._spans)

    def mass(self, age: Array, place: Array) -> Array:
        return self.lightest * np.exp(place * self.span(age))

    def share_below(self, age: Array, place: Array, slope: float) -> Array:
        """The distribution function of a Pareto that is cut at the heaviest star."""
        return np.expm1((1 - slope) * place * self.span(age)) / np.expm1((1 - slope) * self.span(age))

    def place_of(self, age: Array, share: Array, slope: float) -> Array:
        return np.log1p(share * np.expm1((1 - slope) * self.span(age))) / ((1 - slope) * self.span(age))

    def _interval(self, age: Array | float) -> Array:
        return np.clip(np.searchsorted(self.ages, age) - 1, 0, len(self.ages) - 2)

    def knots(self, age: float) -> Array:
        k = int(self._interval(age))
        return np.unique(np.concatenate(self._places[k : k + 2]).clip(0, 1))

    def _single(self, age: Array, place: Array) -> Array:
        result, intervals = np.zeros((len(age), len(self.mix))), self._interval(age)
        for k in np.unique(intervals):
            own = intervals == k
            later = (age[own] - self.ages[k]) / (self.ages[k + 1] - self.ages[k])
            for j, weight in ((k, 1 - later), (k + 1, later)):
                result[own] += np.column_stack(
                    [weight * np.interp(place[own], self._places[j], c) for c in self._magnitudes[j].T]
                )
        return result

    def photometry(self, age: Array, place: Array, ratio: Array | None = None) -> Array:
        """The bands, for a star and any companion of `ratio` times its mass. One too light for the table is dark."""
        magnitudes = self._single(age, place)
        if ratio is not None:
            other = place + np.log(np.maximum(ratio, 1e-300)) / self.span(age)
            flux = 10 ** (-0.4 * magnitudes) + (other >= 0)[:, None] * 10 ** (-0.4 * self._single(age, other))
            magnitudes = -2.5 * np.log10(flux)
        return magnitudes @ self.mix
