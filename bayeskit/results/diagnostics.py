"""Whether a fit can be trusted, in plain words."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayeskit.errors import listing

MAX_R_HAT = 1.01
MIN_ESS_PER_CHAIN = 100
MIN_BFMI = 0.3


@dataclass(frozen=True)
class Finding:
    """The result of one check, and what to do if it failed."""

    check: str
    ok: bool
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        return self.message if self.ok else f"{self.message} {self.remedy}"


@dataclass(frozen=True)
class Diagnosis:
    """Every check of a fit. Print it, or read `ok` and `problems`."""

    findings: tuple[Finding, ...]

    @property
    def problems(self) -> list[Finding]:
        """The checks that failed."""
        return [finding for finding in self.findings if not finding.ok]

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """One sentence on whether to rely on the fit."""
        if self.ok:
            return "No problems found."
        return f"Do not rely on this fit yet: look at {', '.join(finding.check for finding in self.problems)}."

    def __repr__(self) -> str:
        lines = [f"  {'ok     ' if finding.ok else 'PROBLEM'}  {finding}" for finding in self.findings]
        return "\n".join([self.verdict, *lines])


def _remedy_for_divergences(target_accept: float | None) -> str:
    if target_accept is not None and target_accept >= 0.99:
        return "The steps are already small, so tighten the priors, above all on scales."
    return "Fit again with target_accept=0.99. If they persist, tighten the priors, above all on scales."


def sampler_findings(stats: xr.Dataset, max_depth: int, target_accept: float | None) -> Iterator[Finding]:
    if "diverging" in stats:
        count, total = int(stats["diverging"].sum()), stats["diverging"].size
        yield Finding(
            "divergences",
            not count,
            f"{count:,} of {total:,} transitions were divergent, so the sampler may have missed part of the posterior."
            if count
            else "No transition diverged.",
            _remedy_for_divergences(target_accept),
        )
    if "tree_depth" in stats:
        share = float((stats["n_steps"] >= 2**max_depth - 1).mean())
        yield Finding(
            "tree depth",
            share <= 0.01,
            f"{share:.1%} of transitions stopped at the largest tree depth, {max_depth}.",
            "That is slow but unbiased. Look for parameters that the data cannot tell apart, or raise max_depth.",
        )
    if "energy" in stats and stats.sizes["draw"] > 1:
        energy = stats["energy"].values
        worst = float(np.min(np.mean(np.diff(energy) ** 2, axis=1) / np.maximum(energy.var(axis=1, ddof=1), 1e-300)))
        yield Finding(
            "E-BFMI",
            worst >= MIN_BFMI,
            f"The lowest E-BFMI of a chain is {worst:.2f}"
            + ("." if worst >= MIN_BFMI else f". Below {MIN_BFMI}, the tails are explored poorly."),
            "Use priors with lighter tails, or write group effects as mu + tau * z with a standard normal z.",
        )


def finite_findings(posterior: xr.Dataset, parameters: Collection[str]) -> Iterator[Finding]:
    """A problem if any draw is NaN, or any parameter's is infinite. Another quantity may well be log(0)."""
    counts = {}
    for name, array in posterior.data_vars.items():
        if array.size and not np.isfinite([array.values.min(), array.values.max()]).all():
            bad = ~np.isfinite(array.values) if name in parameters else np.isnan(array.values)
            counts[name] = int(bad.reshape(array.shape[0] * array.shape[1], -1).any(axis=1).sum())
    if names := [name for name, count in counts.items() if count]:
        yield Finding(
            "draws that are not finite",
            False,
            f"Up to {max(counts.values()):,} draws of {listing(names, 4)} are NaN or infinite, as are their means.",
            "Look for a division by zero, or a logarithm or root of a negative number. If they came from files, "
            "check that those are whole.",
        )


def convergence_findings(table: pd.DataFrame, chains: int, more: str = "Take more draws") -> Iterator[Finding]:
    """From a table with the columns r_hat, ess_bulk and ess_tail. `more` says how to get more effective draws."""
    r_hat = table["r_hat"].dropna().sort_values(ascending=False)
    if r_hat.empty:
        yield Finding(
            "R-hat", False, "R-hat cannot be computed: the draws are too few or never move.", "Take more draws."
        )
        return
    high = r_hat[r_hat > MAX_R_HAT]
    yield Finding(
        "R-hat",
        high.empty,
        f"The chains agree: R-hat is at most {r_hat.iloc[0]:.3f}."
        if high.empty
        else f"The chains disagree: R-hat is above {MAX_R_HAT} for {listing(high.index, 4)} "
        f"(up to {high.iloc[0]:.3f}).",
        "Use more warmup and draws. If it stays high, the posterior has several modes or a flat direction.",
    )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).dropna().sort_values()
    low = ess[ess < MIN_ESS_PER_CHAIN * chains]
    if not ess.empty:
        yield Finding(
            "effective sample size",
            low.empty,
            f"The effective sample size (ESS) is at least {ess.iloc[0]:,.0f}."
            if low.empty
            else f"The effective sample size (ESS) is low for {listing(low.index, 4)} (down to {low.iloc[0]:,.0f}), "
            "so their means and intervals are noisy.",
            f"{more}, until it passes {MIN_ESS_PER_CHAIN * chains:,}.",
        )
