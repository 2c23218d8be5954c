"""Writes the library's Stan programs into this folder. Run it after changing a model or the compiler."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import bayeskit as bk


def programs() -> dict[str, str]:
    """The text of each file, by name."""
    library = bk.models
    models = {
        f"supernova_{cosmology}": library.supernova(cosmology)
        for cosmology in ("flat_wcdm", "curved_lcdm", "flat_lcdm", "flat_w0wa")
    }
    models["supernova_rk45"] = library.supernova(integrator="rk45")
    models["supernova_bahamas"] = library.supernova(priors="bahamas")
    models["supernova_hosts_latents"] = library.supernova(covariates=["host_mass"], separate_slopes=True, latents=True)
    models["supernova_contaminated"] = library.supernova(contamination=True)
    models["standard_candle"] = library.standard_candle()
    models["standard_candle_systematics"] = library.standard_candle(systematics=np.eye(1))
    models |= {f"curve_{shape}": library.curve(shape) for shape in ("linear", "sigmoid", "dip", "mixture")}
    profiles = bk.datasets.survey(1, seed=1).profiles
    models["scale_up"] = library.scale_up({"teachers": 5e4, "priests": 1e3}, ["homeless"], 1e7, top_code=95)
    models["mixing_matrix"] = library.mixing_matrix(profiles)
    models |= {f"age_kernel_{width}": library.age_kernel(profiles, width) for width in ("constant", "spline")}
    return {f"{name}.stan": model.stan_code() for name, model in models.items()}


if __name__ == "__main__":
    for name, code in programs().items():
        Path(__file__).with_name(name).write_text(code, encoding="utf-8", newline="\n")
