"""The ways to fit a model, one module or folder each."""

from __future__ import annotations

import importlib
import inspect
from typing import Any

from bayeskit.errors import choices, mistake, require_choice
from bayeskit.inference.problem import Problem
from bayeskit.results.fit import Fit

#: Each method is the function `fit(problem, **options)` of a module here.
METHODS = {"nuts": "nuts"}


def run(method: str, problem: Problem, options: dict[str, Any]) -> Fit:
    require_choice("method", method, METHODS)
    fit = importlib.import_module(f"{__name__}.{METHODS[method]}").fit
    valid = list(inspect.signature(fit).parameters)[1:]
    for name in options:
        if name not in valid:
            raise mistake(f"The method {method!r} has no option {name!r}. {choices(name, valid)}")
    result: Fit = fit(problem, **options)
    return result
