"""The library as a whole: where each model's time goes, calibration, and spare cores."""

from __future__ import annotations

import cProfile
import os
import pstats
import runpy
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from common import run_sections, show, timed

import bayeskit as bk

ROOT = Path(__file__).parent.parent
CASES = runpy.run_path(str(ROOT / "tests" / "library.py"))["WITH_STAN"]
#: The functions whose time makes up each stage of a fit.
STAGES = {
    "compile": ("posterior.py", "load"),
    "warm-up": ("warmup.py", "stages"),
    "conversion": ("problem.py", "result"),
}


def stages() -> None:
    rows = []
    for case in CASES:
        (model, data), profile = case(), cProfile.Profile()
        run = timed(lambda m=model, d=data, p=profile: p.runcall(m.fit, d, seed=1))
        spent = {(Path(file).name, name): entry[3] for (file, _, name), entry in pstats.Stats(profile).stats.items()}
        with tempfile.TemporaryDirectory() as folder:
            report = timed(lambda fit=run.result, to=Path(folder): fit.report(to / "report.html"))
        parts = {name: spent.get(key, 0) for name, key in STAGES.items()}
        rows.append({"model": case.__name__, "fit": run.wall} | parts | {"report": report.wall})
    imported = timed(lambda: subprocess.run([sys.executable, "-c", "import bayeskit"], check=True))
    show(f"Seconds at the tests' small sizes, after an import of {imported.wall:.2f}", rows)


def calibration() -> None:
    def curve_with_default_priors() -> tuple[bk.Model, object]:
        return bk.models.curve("sigmoid"), bk.datasets.curves("sigmoid", 4, 40, seed=1)

    rows = []
    for case in (*CASES, curve_with_default_priors):
        result = bk.calibrate(*case(), 40, seed=1, chains=1, draws=200, warmup=150)
        counts = {"not fitted": len(result.failures), "divergent": result.divergent}
        rows.append({"model": case.__name__, "passes": result.ok} | counts)
    show("Calibration on 40 simulations", rows)


def threads() -> None:
    rng = np.random.default_rng(1)
    x = rng.normal(size=100_000)
    model, data = bk.regression("y ~ x", "student"), {"x": x, "y": x + rng.standard_t(4, len(x))}
    rows = []
    for cores in (1, os.cpu_count()):
        with mock.patch("bayeskit.inference.nuts.cores", lambda cores=cores: cores):
            rows.append(
                {"cores": cores, "wall s": timed(lambda: model.fit(data, chains=1, warmup=100, draws=300, seed=1)).wall}
            )
    show("One chain on 100,000 rows", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bk.BayeskitWarning)
    run_sections(stages, calibration, threads)
