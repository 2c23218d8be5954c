"""The outcome of simulation-based calibration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy.special import chdtrc

from bayeskit.errors import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.5, 0.8, 0.9, 0.95)
#: The chance that a right model fails, over all its quantities together.
FALSE_ALARM = 0.01
_DEGREE = 4


@dataclass(frozen=True)
class Calibration:
    """Where each simulated truth fell in its posterior. For a right model, that is uniform."""

    #: One row for each simulation and one column for each quantity, between 0 and 1.
    ranks: pd.DataFrame
    #: The message of each simulation that could not be fitted.
    failures: tuple[str, ...]
    #: How many of the fits had divergent transitions.
    divergent: int

    @property
    def p_values(self) -> pd.Series[float]:
        """Neyman's smooth test of uniformity, which is sensitive to both bias and wrong width."""
        basis = legendre.legvander(2 * self.ranks.to_numpy() - 1, _DEGREE)[..., 1:]
        scores = basis.mean(axis=0) ** 2 * (2 * np.arange(1, _DEGREE + 1) + 1) * len(self.ranks)
        return pd.Series(chdtrc(_DEGREE, scores.sum(axis=1)), self.ranks.columns, name="p_value")

    @property
    def _suspect(self) -> list[str]:
        return list(self.ranks.columns[self.p_values < FALSE_ALARM / self.ranks.shape[1]])

    @property
    def ok(self) -> bool:
        """Whether every simulation was fitted and every quantity passes the test."""
        return not self._suspect and not self.failures

    @property
    def coverage(self) -> pd.DataFrame:
        """How often each central interval held the truth: a row for each quantity, a column for each nominal rate."""
        return pd.DataFrame({level: ((self.ranks - 0.5).abs() <= level / 2).mean() for level in LEVELS})

    def plot(self) -> Figure:
        """Histograms of the ranks, the least uniform first, over the band that holds 99% of a uniform one's bars."""
        from scipy import stats

        from bayeskit.results import style

        shown, count = self.p_values.sort_values().head(12), len(self.ranks)
        bins = int(np.clip(count // 10, 4, 20))
        figure, panels = style.panels(len(shown), size=(3, 2.1))
        for axes, (name, p_value) in zip(panels, shown.items(), strict=True):
            axes.axhspan(*stats.binom.interval(0.99, count, 1 / bins), color="0.9")
            colour = style.ALERT if name in self._suspect else style.MODEL
            axes.hist(self.ranks[name], bins, range=(0, 1), color=colour, alpha=0.8, edgecolor="white")
            axes.set(title=f"{style.literal(name, 20)} (p = {p_value:.2g})", xlim=(0, 1))
        figure.supxlabel("rank of the truth in its posterior")
        return figure

    def __repr__(self) -> str:
        count = len(self.ranks)
        lines = [
            f"Not calibrated: the ranks of {listing(self._suspect)} are not uniform over {count} simulations."
            if self._suspect
            else f"The ranks are consistent with uniform over {count} simulations."
        ]
        if self.failures:
            lines.append(f"{len(self.failures)} more could not be fitted, which may hide a fault: {self.failures[0]}")
        if self.divergent:
            lines.append(f"{self.divergent} of the fits had divergent transitions.")
        table = self.coverage.rename(columns="{:.0%}".format).assign(p_value=self.p_values)
        errors = ", ".join(f"{np.sqrt(level * (1 - level) / count):.3f}" for level in LEVELS)
        return "\n".join([*lines, table.round(3).to_string(max_rows=40), f"Binomial standard errors: {errors}."])
