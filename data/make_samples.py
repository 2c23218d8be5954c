"""Writes the sample files in this folder. All are simulated, in the formats that real data come in."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import quad

HERE = Path(__file__).parent


def supernovae(count: int = 400) -> pd.DataFrame:
    """JLA's columns, from Omega_m = 0.3, w = -1, alpha = 0.14, beta = 3.1, M0 = -19.15, sigma_res = 0.1."""
    rng = np.random.default_rng(1)
    z = np.sort(np.exp(rng.uniform(np.log(0.02), np.log(1.5), count)) * rng.uniform(0.9, 1, count))
    comoving = np.array([quad(lambda t: (0.3 * (1 + t) ** 3 + 0.7) ** -0.5, 0, end)[0] for end in z])
    z_hel = z + rng.normal(0, 0.0005, count)
    mu = 25 + 5 * np.log10(299792.458 / 67.8 * (1 + z_hel) * comoving)
    x1, colour = rng.normal(0, 0.95, count), rng.normal(-0.02, 0.07, count)
    truth = np.column_stack([mu + rng.normal(-19.15, 0.1, count) - 0.14 * x1 + 3.1 * colour, x1, colour])
    sd = np.outer((1 + z) * rng.uniform(0.7, 1.3, count), [0.03, 0.15, 0.02])
    covariance = sd[:, :, None] * sd[:, None, :] * np.array([[1, 0.2, 0.5], [0.2, 1, 0.1], [0.5, 0.1, 1]])
    seen = truth + (np.linalg.cholesky(covariance) @ rng.standard_normal((count, 3, 1)))[:, :, 0]
    columns = {"#name": [f"sim{i:03d}" for i in range(count)], "zcmb": z, "zhel": z_hel, "dz": 0.0}
    for i, name in enumerate(("mb", "x1", "color")):
        columns |= {name: seen[:, i], f"d{name}": sd[:, i]}
    columns |= {"3rdvar": rng.normal(10, 0.8, count), "d3rdvar": 0.1}
    columns |= {"cov_m_s": covariance[:, 0, 1], "cov_m_c": covariance[:, 0, 2], "cov_s_c": covariance[:, 1, 2]}
    return pd.DataFrame(columns | {"set": np.digitize(z, [0.1, 0.4, 1.0]) + 1})


def schools(count: int = 20) -> pd.DataFrame:
    """Scores of 50 + a school effect of sd 4 + 3 ses, with noise of sd 8."""
    rng = np.random.default_rng(2)
    school = np.repeat(np.arange(count), rng.integers(8, 30, count))
    ses = rng.normal(size=len(school))
    score = 50 + rng.normal(0, 4, count)[school] + 3 * ses + rng.normal(0, 8, len(school))
    return pd.DataFrame({"school": [f"S{j + 1:02d}" for j in school], "ses": ses.round(2), "score": score.round(1)})


def isochrones() -> pd.DataFrame:
    """Toy isochrones: a main sequence whose heaviest stars brighten and redden. They are not stellar physics."""
    age, place = (grid.ravel() for grid in np.meshgrid(np.linspace(8, 9, 11), np.linspace(0, 1, 30), indexing="ij"))
    mass = 0.8 * (10 ** (0.4 * (10 - age)) / 0.8) ** place
    used = (mass / 10 ** (0.4 * (10 - age))) ** 2.5
    v, colour = 4.8 - 8 * np.log10(mass) - 1.5 * used, 0.9 - 1.4 * np.log10(mass) + 0.7 * used**2
    return pd.DataFrame({"age": age, "mass": mass, "B": v + colour, "V": v, "I": v - 1.1 * colour})


if __name__ == "__main__":
    isochrones().to_csv(HERE / "isochrones.csv", index=False, float_format="%.4f")
    supernovae().to_csv(HERE / "supernovae.txt", sep=" ", index=False, float_format="%.6f")
    schools().to_csv(HERE / "schools.csv", index=False)
