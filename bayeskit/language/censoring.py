"""Outcomes of which some are known only to lie on one side of the recorded value."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from bayeskit.errors import mistake
from bayeskit.language.distributions import continuous
from bayeskit.language.expressions import Expr, Operand
from bayeskit.language.family import Distribution, Domain, Family
from bayeskit.language.nodes import Array
from bayeskit.language.stan_source import StanFunction, definitions
from bayeskit.resources import template

_SIDE = Domain("-1 (left), 0 (exact) or 1 (right)", lambda x: np.isin(x, (-1, 0, 1)), lower=-1, integer=True)
_SYMMETRIC = (continuous.Normal, continuous.StudentT, continuous.Logistic, continuous.DoubleExponential)


def Censored(distribution: Distribution, side: Operand) -> Distribution:  # noqa: N802
    """An outcome that is exact where `side` is 0, at most its value where it is -1, and at least it where it is 1.

    Simulations and predictions are of the outcome before censoring.
    """
    if not isinstance(distribution, Distribution):
        raise mistake(f"Censored needs a distribution, such as bk.Normal(mu, sigma), not {distribution!r}.")
    family = distribution.family
    if family.scipy is None or family in continuous.FOLDED:
        raise mistake(
            f"{family.name} cannot be censored. Use a distribution such as bk.Normal, bk.Gamma or bk.Poisson."
        )
    return family_of(family)(*(Expr(arg, distribution._owner) for arg in distribution.args), side)


@cache
def family_of(whole: Family) -> Family:
    scipy: Any = whole.scipy
    draw: Any = whole.draw

    def logpdf(y: Array, *args: Array) -> Array:
        from scipy import stats

        frozen, side = scipy(stats, *args[:-1]), args[-1]
        tail = np.where(side < 0, frozen.logcdf(y), frozen.logsf(y - whole.discrete))
        return np.where(side == 0, whole.logpdf(y, *args[:-1]), tail)

    library = definitions(template("functions/censored.stan.jinja").render(family=whole, symmetric=whole in _SYMMETRIC))
    return Family(
        f"Censored{whole.name}",
        f"censored_{whole.stan}",
        whole.arguments | {"side": _SIDE},
        whole.support,
        logpdf,
        lambda rng, shape, *args: draw(rng, shape, *args[:-1]),
        uncensored=whole,
        source=StanFunction(library[0], library),
    )
