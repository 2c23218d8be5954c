"""Regressions against Bambi, each as a whole process from import to summary, with warm caches.

BAMBI_PYTHON names a Python that has bambi and nutpie; by default it is this one.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import reference, run_sections, show, timed
from scipy.special import expit

OURS = """
import sys, bayeskit as bk
path, formula, family = sys.argv[1:4]
print(bk.regression(formula, family).fit(path, seed=1).summary()["ess_bulk"].min())
"""
THEIRS = """
import sys, arviz, bambi, pandas
path, formula, family, sampler, draws = sys.argv[1:]
model = bambi.Model(formula, pandas.read_csv(path), family=family)
fit = model.fit(int(draws), min(int(draws), 1000), inference_method=sampler, chains=4, random_seed=1, progressbar=False)
print(arviz.summary(fit)["ess_bulk"].astype(float).min())
"""


def compare(path: Path, formula: str, family: str, samplers: tuple[str, ...] = ("nutpie",)) -> None:
    def run(name: str, python: str, code: str, *more: str) -> dict[str, float | str]:
        command = [python, "-c", code, str(path), formula, family, *more]
        done = timed(lambda: subprocess.run(command, capture_output=True, text=True, check=True))
        return {
            "tool": name,
            "wall s": done.wall,
            "CPU s": done.cpu,
            "least ESS": float(done.result.stdout.split()[-1]),
        }

    rows, python = [run("bayeskit", sys.executable, OURS)], os.environ.get("BAMBI_PYTHON", sys.executable)
    for sampler in samplers:
        run("", python, THEIRS, sampler, "10")  # fills its cache
        rows.append(run(f"Bambi, {sampler}", python, THEIRS, sampler, "1000"))
    show(formula, [row | {"our share of its time": float(rows[0]["wall s"]) / float(row["wall s"])} for row in rows])


def simulated(table: pd.DataFrame, formula: str, family: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "data.csv", index=False)
        compare(path, formula, family)


def schools() -> None:
    formula = "stu_mathscore ~ stu_ses + (1 + stu_ses | sch_id)"
    compare(reference("textbook/nelsSES.csv"), formula, "gaussian", ("nutpie", "numpyro", "pymc"))


def poisson() -> None:
    rng = np.random.default_rng(1)
    g, x = rng.integers(100, size=3000), rng.normal(size=3000)
    y = rng.poisson(np.exp(0.5 + 0.3 * x + rng.normal(0, 0.5, 100)[g]))
    simulated(pd.DataFrame({"y": y, "x": x, "g": g}), "y ~ x + (1 | g)", "poisson")


def logistic() -> None:
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(100_000, 5)) + 0.5 * rng.normal(size=(100_000, 1)), columns=list("abcde"))
    table["y"] = 1 * (rng.random(len(table)) < expit(table @ rng.normal(0, 0.5, 5) - 0.5))
    simulated(table, "y ~ a + b + c + d + e", "bernoulli")


if __name__ == "__main__":
    run_sections(schools, poisson, logistic)
