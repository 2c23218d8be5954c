"""What the benchmarks share: the real data's folder, clocks, and a table printer."""

from __future__ import annotations

import os
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd


def reference(name: str) -> Path:
    folder = os.environ.get("BAYESKIT_REFERENCE_DATA")
    if not folder:
        sys.exit(f"Set BAYESKIT_REFERENCE_DATA to a folder that holds {name}; see docs/contributing.md.")
    return Path(folder) / name


def cpu_seconds() -> float:
    """CPU time of this process and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_megabytes() -> float:
    """Linux's high-water mark. Unlike ru_maxrss, a new process does not inherit it."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


@dataclass(frozen=True)
class Timed:
    result: Any
    cpu: float
    wall: float


def timed(call: Callable[[], Any]) -> Timed:
    cpu, wall = cpu_seconds(), time.perf_counter()
    result = call()
    return Timed(result, cpu_seconds() - cpu, time.perf_counter() - wall)


def show(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format=lambda x: f"{x:.4g}" if x < 1e4 else f"{x:.0f}")
    print(f"\n{title}\n{table}", flush=True)


def run_sections(*sections: Callable[[], None]) -> None:
    """Those named on the command line, or else all."""
    for section in sections:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
