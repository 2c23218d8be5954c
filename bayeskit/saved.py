"""Bringing a saved fit back, with its model."""

from __future__ import annotations

import os
from typing import Any

from bayeskit import models  # noqa: F401  (importing registers the library's kinds of model)
from bayeskit.errors import DataError
from bayeskit.language.dataset import Dataset
from bayeskit.model import KINDS
from bayeskit.results import archive
from bayeskit.results.fit import Fit
from bayeskit.results.source import Source
from bayeskit.stan_file import StanModel


def load(path: str | os.PathLike[str]) -> Fit:
    """A fit that `Fit.save` wrote. It can be summarised, reported, used to predict, and fitted again."""
    contents = archive.read(path)
    saved: Any = contents.model
    if saved is None or "stan" in saved:
        origin = saved and StanModel._restore(saved["stan"])
        return Fit(contents.groups, contents.record, None, origin)
    try:
        model = KINDS[saved["model"]["kind"]]._restore(saved["model"])
    except KeyError as error:
        raise DataError(f"{path} uses {error}, which needs a newer bayeskit. Upgrade bayeskit.") from None
    dims = {(dim.name, dim.kind): dim for dim in model._graph.dims()}
    labels = {dims[name, kind]: values for name, kind, values in saved["labels"]}
    source = Source(model, model._graph, Dataset(dict(saved["values"]), labels))
    groups = {name: group for name, group in contents.groups.items() if name != "observed_data"}
    return model._fit_type(groups, contents.record, source)
