"""The result of fitting a model."""

from __future__ import annotations

import inspect
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayeskit import files
from bayeskit.engines import ENGINES
from bayeskit.engines.workers import UserExecutor
from bayeskit.errors import (
    ModelError,
    as_names,
    require_choice,
    require_count,
    require_keys,
    require_probability,
    warn,
)
from bayeskit.language.incomplete import Missing
from bayeskit.language.nodes import Array, number
from bayeskit.results import (
    archive,
    arviz_adapter,
    arviz_groups,
    diagnostics,
    held_out,
    kde,
    labelled,
    prediction,
    refits,
    report,
    smoothing,
    summary,
)
from bayeskit.results.answers.averages import Averager
from bayeskit.results.answers.estimate import Estimate
from bayeskit.results.answers.expected import expected, r2
from bayeskit.results.answers.hypotheses import hypothesis
from bayeskit.results.answers.quantity import Quantity
from bayeskit.results.convergence import effective_size_between_chains, effective_size_of_mean
from bayeskit.results.diagnostics import Diagnosis
from bayeskit.results.group_effects import Effects
from bayeskit.results.loo import Loo, cross_validate
from bayeskit.results.main_estimates import Element, elements, main_names
from bayeskit.results.record import Record
from bayeskit.results.refits import KFold
from bayeskit.results.sensitivity import sensitivity
from bayeskit.results.source import NewRows, Source
from bayeskit.tables import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most pointwise log likelihoods that LOO takes at once.
_LOO_VALUES = 250_000_000


def _dropping(missing: str) -> Missing:
    require_choice("missing", missing, ("error", "drop"))
    return "drop" if missing == "drop" else "error"


class Fit:
    """Posterior draws, with the model and data that gave them. `Model.fit` makes one."""

    #: General plots that mean nothing for this kind of fit.
    _unsuited_plots: tuple[str, ...] = ()

    def __init__(
        self, groups: Mapping[str, xr.Dataset], record: Record, source: Source | None, program: Any = None
    ) -> None:
        """There is a `source` for a Model, a `program` for a Stan file, and neither for CSV output."""
        self._groups, self._record, self._source, self._program = dict(groups), record, source, program
        self._measured: dict[str, pd.DataFrame] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._groups, self._record, self._source, self._program)

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, labelled with the model's names and levels. Unlike `idata`, it needs no ArviZ."""
        return self._groups["posterior"]

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._program or self._needing_model("The model").model

    @property
    def engine(self) -> str:
        """The engine that did the work, or "none" if the method needs no Stan."""
        return self._record.engine

    @property
    def seed(self) -> int | None:
        """The seed that gives these draws again."""
        return self._record.seed

    def stan_code(self) -> str:
        """The Stan program that this fit ran. For the plain one, see `Model.stan_code`."""
        return self._record.stan_code

    @cached_property
    def idata(self) -> Any:
        """What the installed ArviZ takes. It has the log likelihood and replicated data, unless they are large."""
        groups = self._stored_groups() | arviz_groups.log_likelihood(self) | arviz_groups.replicates(self)
        return arviz_adapter.inference_data({name: group for name, group in groups.items() if group.data_vars})

    def summary(self, names: str | Sequence[str] | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Mean, sd, central interval, effective sizes and R-hat: of everything, or of names like a and a[north].

        Args:
            prob: the probability within the interval.

        Example:
            fit.summary(["coef", "sigma"], prob=0.95)
        """
        require_probability("prob", prob)
        draws, weights = self._weighted
        parts = []
        for wanted in self._names() if names is None else as_names("names", names):
            name = self._variable_of(wanted)
            table = pd.concat([summary.moments(draws[name], prob, weights), self._measures(name)], axis=1)
            require_choice("quantity", wanted, [name, *table.index])
            parts.append(table if wanted == name else table.loc[[wanted]])
        return pd.concat(parts)

    def kde(self, name: str) -> pd.Series[float]:
        """The smoothed posterior density of one number, named as in `summary`, on a grid of its values.

        Example:
            fit.kde("coef[age]").plot()
        """
        draws, weights = self._weighted
        return kde.density(labelled.element(draws, name), weights, self._bounds(name)).rename_axis(name)

    def hpd(self, name: str, prob: float = 0.9) -> list[tuple[float, float]]:
        """The highest-density region of one number: one interval, or several if the posterior has several modes.

        Args:
            name: as in `summary`.
            prob: the probability within the region.

        Example:
            fit.hpd("tau", 0.95)
        """
        require_probability("prob", prob)
        draws, weights = self._weighted
        return kde.highest_region(labelled.element(draws, name), weights, prob, self._bounds(name))

    def diagnose(self) -> Diagnosis:
        """Whether to trust the fit, in plain words: checks of the sampler, of the draws and of the priors."""
        stats, options = self._groups["sample_stats"], self._record.options
        table = pd.concat([self._measures(name) for name in self._parameters])
        more = "Take more draws"
        if "proposals" in self._groups:  # resampling more of the same proposals would add nothing
            more = "Raise size=, or give a closer proposal=" if self._source else "Use more simulations"
        return Diagnosis(
            (
                *self._record.findings,
                *(self._source.presentation.findings(self) if self._source else ()),
                *diagnostics.sampler_findings(stats, options.get("max_depth", 10), options.get("target_accept")),
                *diagnostics.finite_findings(self.posterior, self._parameters),
                *diagnostics.convergence_findings(table, self.posterior.sizes["chain"], more),
            )
        )

    def loo(self, *, refit: bool = False, executor: UserExecutor | None = None) -> Loo:
        """Leave-one-out cross-validation. Outcomes in the same row are left out together.

        Args:
            refit: score each row whose Pareto k is too high exactly, by a fit without it.
            executor: a Dask client or a `concurrent.futures.Executor` for those fits, in place of this machine's cores.

        Example:
            print(fit.loo(refit=True))
        """
        loo = refits.with_exact_scores(self, self._loo, executor) if refit else self._loo
        if not loo.finding.ok:
            warn(str(loo.finding))
        return loo

    def kfold(
        self, k: int = 10, by: str | ArrayLike | None = None, *, seed: int = 0, executor: UserExecutor | None = None
    ) -> KFold:
        """Cross-validation by `k` fits, each without one fold of the rows. `bk.compare` takes the result.

        Args:
            by: a column's name, or a label for each fitted row. Each level is then left out whole.
            seed: chooses the folds. Fits of the same rows get the same ones.
            executor: as for `loo`.

        Example:
            bk.compare({"full": fit.kfold(by="school"), "simpler": simpler_fit.kfold(by="school")})
        """
        return refits.kfold(self, k, by, seed, executor)

    def log_likelihood(
        self, data: Data | None = None, *, seed: int | None = None, missing: str = "error"
    ) -> xr.DataArray:
        """The log likelihood of each row under each draw, for new rows with their outcomes or for the fitted ones.

        Args:
            data: new rows; by default the fitted ones.
            seed: makes the result repeatable.
            missing: "drop" leaves out incomplete rows, and reports them.

        Example:
            fit.log_likelihood("held_out.csv")
        """
        if data is None:
            return self._pointwise
        source = self._needing_model("Scoring new data")
        rows = source.read_new(data, NewRows("scored", _dropping(missing)))
        return held_out.log_likelihood(source, self.posterior, rows, self._rng(seed))

    def sensitivity(self, names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """How far each posterior moves with the priors and with the likelihood, by power-scaling.

        A value of 0.05 or more counts as sensitive, and `verdict` says what that suggests.
        By default it looks at the main estimates.

        Args:
            names: as for `summary`.

        Example:
            fit.sensitivity(["tau", "sigma"])
        """
        chosen = self._elements(names)
        draws = {element.label: element.draws(self).ravel() for element in chosen}
        return sensitivity(self._needing_model("Sensitivity"), self.posterior, draws)

    def predict(
        self, data: Data | None = None, *, effects: Effects = True, seed: int | None = None, missing: str = "error"
    ) -> xr.Dataset:
        """A draw of each outcome for each posterior draw, for new rows or (by default) the fitted ones.

        Reported quantities that vary by row come too. A new level of a factor gets one new effect, and a warning.
        `effects` is as for `expected`. `missing="drop"` leaves out the rows that lack a predictor, and reports them.

        Args:
            seed: makes the result repeatable.

        Example:
            fit.predict({"age": [30, 60]})["voted"].mean(["chain", "draw"])
        """
        source = self._needing_model("Prediction")
        return prediction.predict(source, self.posterior, data, self._rng(seed), _dropping(missing), effects)

    def expected(
        self,
        data: Data | None = None,
        effects: Effects = True,
        scale: str = "response",
        *,
        seed: int | None = None,
        missing: str = "error",
    ) -> xr.Dataset:
        """Like `predict`, but each outcome's mean in place of a draw of it. Categories give their probabilities.

        Args:
            data: as for `predict`, and so are `seed` and `missing`.
            effects: True keeps the group effects, False holds them at the mean of their distribution, and a list of
                factors keeps only theirs. The column of a factor whose effects are dropped is not needed.
            scale: "response", "link" for the linear predictor, or a parameter of the family such as "sigma".

        Example:
            fit.expected({"age": [30, 60]}, effects=False)["voted"].mean(["chain", "draw"])
        """
        source = self._needing_model("An expected value")
        return expected(source, self.posterior, data, effects, scale, _dropping(missing), self._rng(seed))

    def average(
        self,
        data: Data | None = None,
        by: str | Sequence[str] | None = None,
        weights: str | ArrayLike | None = None,
        *,
        effects: Effects = True,
        scale: str = "response",
        outcome: str | None = None,
    ) -> Estimate:
        """The expected value, averaged over the fitted rows or those of `data`. With weights, that poststratifies.

        Args:
            by: one or more columns, for an average within each of their levels.
            weights: a column's name, or a weight for each row. The fitted rows have by default those of the model.
            effects: as for `expected`, and so is `scale`.
            outcome: which one, if the model has several.

        Example:
            fit.average(census, by="region", weights="people").summary()
        """
        return self._averager(data, by, weights, effects, scale, outcome).average()

    def slope(
        self,
        predictor: str,
        by: str | Sequence[str] | None = None,
        *,
        data: Data | None = None,
        weights: str | ArrayLike | None = None,
        effects: Effects = True,
        scale: str = "response",
        outcome: str | None = None,
    ) -> Estimate:
        """The change in the expected value for each unit of a numeric column, averaged as in `average`.

        Args:
            predictor: the column.
            data: the rows to average over. It, `by`, `weights`, `effects`, `scale` and `outcome` are as for `average`.

        Example:
            print(fit.slope("age", by="sex"))
        """
        return self._averager(data, by, weights, effects, scale, outcome).slope(predictor)

    def contrast(
        self,
        predictor: str,
        values: Sequence[Hashable] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        ratio: bool = False,
        data: Data | None = None,
        weights: str | ArrayLike | None = None,
        effects: Effects = True,
        scale: str = "response",
        outcome: str | None = None,
    ) -> Estimate:
        """The `average` with a column set to each of `values` in every row, less that with it set to the first.

        Args:
            predictor: the column.
            data: the rows to average over. It, `by`, `weights`, `effects`, `scale` and `outcome` are as for `average`.
            values: by default the column's levels, or its two values. Any other number is raised by 1 in each row.
            ratio: divide the averages, in place of subtracting them.

        Example:
            fit.contrast("treated", by="sex").summary()
        """
        return self._averager(data, by, weights, effects, scale, outcome).contrast(predictor, values, ratio)

    def hypothesis(self, text: str) -> Estimate:
        """The probability of a comparison such as "coef[a] > 2 * coef[b]", with draws of its left side less its right.

        Quantities are named as in `summary`. Each side may use + - * / ^, exp, log, sqrt, abs, logit and inv_logit.

        Example:
            print(fit.hypothesis("exp(coef[treated]) > 1.5"))
        """
        return hypothesis(self.posterior, text)

    def r2(self, *, effects: Effects = True, outcome: str | None = None) -> Estimate:
        """The share of the outcome's variance that its expected values explain: the Bayesian R-squared.

        Args:
            effects: as for `expected`.
            outcome: which one, if the model has several.

        Example:
            print(fit.r2(effects=False))
        """
        return r2(self._needing_model("R2"), self.posterior, effects, outcome, self._rng(None))

    def _averager(
        self,
        data: Data | None,
        by: str | Sequence[str] | None,
        weights: str | ArrayLike | None,
        effects: Effects,
        scale: str,
        outcome: str | None,
    ) -> Averager:
        quantity = Quantity.by_row(self._needing_model("An average"), scale, outcome)
        return Averager(quantity, self.posterior, data, by, weights, effects, self.seed or 0)

    def _elements(self, names: str | Sequence[str] | None) -> list[Element]:
        """The numbers that some names of quantities or of their elements stand for; by default the main estimates."""
        if names is None:
            return elements(self, main_names(self))
        found = []
        for wanted in as_names("names", names):
            own = elements(self, [name := self._variable_of(wanted)])
            require_choice("quantity", wanted, [name, *(element.label for element in own)])
            found += [element for element in own if wanted in (name, element.label)]
        return found

    def _variable_of(self, wanted: str) -> str:
        """The quantity in a name like a or a[north]."""
        known = self._names()
        name = wanted if wanted in known else next((n for n in known if wanted.startswith(f"{n}[")), wanted)
        require_choice("quantity", name, known)
        return name

    def states(self, *, seed: int | None = None) -> xr.Dataset:
        """For each `DynamicLinear` series, a draw of its states given all the data, for each posterior draw.

        Args:
            seed: makes the result repeatable.

        Example:
            fit.states(seed=1)
        """
        return smoothing.states(self._needing_model("Smoothing"), self.posterior, self._rng(seed))

    def _rng(self, seed: int | None) -> np.random.Generator:
        require_count("seed", seed or 0, 0)
        return np.random.default_rng([self.seed or 0, 3] if seed is None else seed)

    def plot(self, kind: str | None = None, **options: object) -> Figure:
        """A matplotlib figure: by default the model's own first plot, or else the traces.

        Options go to the plot, as in `plot("effects", x="age", by="sex")` or `plot("predictive", stat="sd")`.
        """
        from bayeskit.results import fonts
        from bayeskit.results.figures import catalogue

        figures = catalogue(self)
        kind = next(iter(figures)) if kind is None else kind
        require_choice("plot", kind, figures)
        require_keys(f"option of the plot {kind!r}", options, inspect.signature(figures[kind]).parameters)
        return fonts.with_stand_ins(figures[kind](**options))

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one offline HTML page: the verdict, the model, its estimates and effects, and then the checks.

        Args:
            path: the file to write.

        Example:
            fit.report("report.html")
        """
        return files.write_text(path, report.page(self))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the fit, its model and its data to one netCDF file, for `bk.load`, ArviZ or xarray.

        Args:
            path: the file to write.

        Example:
            fit.save("fit.nc")
        """
        model = self._source.state() if self._source else self._program and {"stan": self._program._state()}
        pointwise = {name: group.astype(np.float32) for name, group in arviz_groups.log_likelihood(self).items()}
        return archive.write(path, archive.Contents(self._stored_groups() | pointwise, self._record, model))

    def refit(self, data: Data | None = None, **changes: Any) -> Fit:
        """Fit the same model again: by default with the same data, settings and seed.

        Args:
            data: other data, if any.
            changes: arguments of `Model.fit`.

        Example:
            fit.refit(draws=4000, target_accept=0.95)
        """
        fit: Fit = self.model.fit(
            self._source.given if data is None and self._source else data,
            **self._options_again(changes.get("method")) | changes,
        )
        return fit

    def _options_again(self, method: str | None = None) -> dict[str, Any]:
        """The arguments that `Model.fit` had. For another method, only those that all methods take."""
        record, general = self._record, ("chains", "draws", "passes", "forms")
        options = {name: v for name, v in record.options.items() if method in (None, record.method) or name in general}
        engine = record.engine if record.engine in ENGINES else None
        options |= {"method": record.method, "engine": engine, "seed": record.seed}
        if source := self._source:
            options = {"missing": "impute" if source.imputes else "error", "prior_only": source.prior_only} | options
        return options

    def __str__(self) -> str:
        return report.account(self)

    def _repr_html_(self) -> str:
        return report.card(self)

    def _stored_groups(self) -> dict[str, xr.Dataset]:
        if self._source is None or not self._source.outcomes:
            return dict(self._groups)
        return self._groups | {"observed_data": self._source.observed()}

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        return (
            f"<Fit of {self._record.name!r} by {self._record.method}: {sizes['chain']} chains of "
            f"{sizes['draw']:,} draws. {self.diagnose().verdict}>"
        )

    @property
    def _count(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @property
    def _weighted(self) -> tuple[xr.Dataset, Array | None]:
        """After importance sampling, the draws from which `posterior` was resampled, and their weights."""
        if "proposals" in self._groups:
            return self._groups["proposals"], self._groups["proposal_weights"]["weight"].values[0]
        return self.posterior, None

    @property
    def _parameters(self) -> list[str]:
        """What convergence is judged on."""
        if self._source is None:
            return [
                name for name in self._names() if self.posterior[name].attrs.get("block") == "parameters"
            ] or self._names()
        parameters = self._source.graph.having("parameter")  # a discrete one is drawn exactly, given the others
        return [labelled.key(variable.name) for variable in [p for p in parameters if not p.is_discrete] or parameters]

    def _bounds(self, name: str) -> tuple[float, float]:
        """The fixed limits of one number, named as in `summary`."""
        for variable in self._source.graph.having("parameter", "generated") if self._source else ():
            if name.partition("[")[0] == labelled.key(variable.name):
                low, high = map(number, variable.bounds())
                return -np.inf if low is None else low, np.inf if high is None else high
        return kde.UNBOUNDED

    def _names(self) -> list[str]:
        return [str(name) for name in self.posterior.data_vars]

    def _measures(self, name: str) -> pd.DataFrame:
        if name not in self._measured:
            self._measured[name] = summary.measures(self.posterior[name])
            if (weights := self._weighted[1]) is not None:
                self._measured[name][["ess_bulk", "ess_tail"]] = 1 / (weights @ weights)
            elif self._record.method == "equi_energy" and self._count >= 100:  # each chain jumps into its own past
                most = effective_size_between_chains(labelled.columns(self.posterior[name]))
                sizes = self._measured[name][["ess_bulk", "ess_tail"]]
                self._measured[name][["ess_bulk", "ess_tail"]] = sizes.clip(upper=most, axis=0)
        return self._measured[name]

    def _needing_model(self, what: str) -> Source:
        if self._source is None:
            raise ModelError(
                f"{what} needs a fit of a Model. This one came from Stan or from a table; see its `idata`."
            )
        return self._source

    def _thinned(self, most: int) -> xr.Dataset:
        """The posterior with about `most` draws at most, evenly spaced."""
        return self.posterior.isel(draw=slice(None, None, -(-self._count // max(most, 1))))

    @property
    def _pointwise(self) -> xr.DataArray:
        """The log likelihood of each observation. The draws are thinned if there would be too many values."""
        source = self._source
        if source is not None and source.prior_only:
            raise ModelError("This fit is of the prior alone, so it has no LOO. Fit again without prior_only.")
        if source is not None and source.is_scored:
            pointwise = source.log_likelihood(self._thinned(_LOO_VALUES // source.unit_count()))
        elif "log_likelihood" in self._groups:
            pointwise = self._groups["log_likelihood"]
        else:
            raise ModelError("LOO needs observations: model.observe, or a Stan file that generates log_lik.")
        return next(iter(pointwise.data_vars.values()))

    @cached_property
    def _loo(self) -> Loo:
        return cross_validate(self._pointwise, self._relative_ess(), self._source)

    def _relative_ess(self) -> float:
        """The mean effective size over the number of draws, as ArviZ takes it for LOO."""
        if self.posterior.sizes["chain"] == 1:
            return 1.0
        sizes = np.concatenate([effective_size_of_mean(labelled.columns(array)) for array in self.posterior.values()])
        return float(np.nanmean(sizes) / self._count)

    def _warn_of_problems(self) -> None:
        if problems := self.diagnose().problems:
            warn("\n".join([f"The fit of {self._record.name!r} may not be reliable.", *map(str, problems)]))
