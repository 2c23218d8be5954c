"""How a fit was made."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import Any

from bayeskit.results.diagnostics import Finding


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in ("bayeskit", "numpy", "scipy", "arviz"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


@dataclass(frozen=True)
class Record:
    """Plain values only: an archive stores this as JSON."""

    name: str
    method: str
    engine: str
    engine_version: str
    seed: int | None
    options: Mapping[str, Any]
    stan_code: str
    data_hash: str
    seconds: float
    #: What the method has to say about its own result.
    findings: tuple[Finding, ...] = ()
    versions: Mapping[str, str] = field(default_factory=versions)
