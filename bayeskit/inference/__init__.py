"""The ways to fit a model, one module or folder each."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from typing import Any

from bayeskit.errors import choices, mistake, require_choice
from bayeskit.inference.problem import Problem
from bayeskit.results.fit import Fit

#: Each method is the function `fit(problem, **options)` of a module here.
METHODS = ("nuts", "ep")


def _fit_function(method: str) -> Callable[..., Fit]:
    require_choice("method", method, METHODS)
    fit: Callable[..., Fit] = importlib.import_module(f"{__name__}.{method}").fit
    return fit


def require_options(method: str, options: dict[str, Any]) -> None:
    valid = list(inspect.signature(_fit_function(method)).parameters)[1:]
    for name in options:
        if name not in valid:
            raise mistake(f"The method {method!r} has no option {name!r}. {choices(name, valid)}")


def run(method: str, problem: Problem, options: dict[str, Any]) -> Fit:
    require_options(method, options)
    return _fit_function(method)(problem, **options)
