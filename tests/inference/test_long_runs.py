"""NUTS from a checkpoint, and on an executor."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ROOT, SCHOOLS, assert_calibrated, assert_posterior, normal_mean_model, quick_fit, schools_model

import bayeskit as bk
from bayeskit.inference import nuts, nuts_run
from bayeskit.inference.checkpoints import Checkpoint

DATA = {"y": [1, 2, 3]}


@pytest.mark.parametrize("writes", [1, 4, 6, 8, 9])
def test_a_run_that_is_stopped_after_any_step_resumes_to_the_same_draws(writes, tmp_path, monkeypatch):
    monkeypatch.setattr(nuts_run, "_MOST_DRAWS_IN_A_PART", 25)
    path, write, done = tmp_path / "run.npz", Checkpoint.write, []

    def write_then_stop(*args):
        write(*args)
        done.append(1)
        if len(done) == writes:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "write", write_then_stop)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(schools_model(), SCHOOLS, checkpoint=path)
    resumed, whole = quick_fit(schools_model(), SCHOOLS, checkpoint=path), quick_fit(schools_model(), SCHOOLS)
    assert len(done) == 9  # five stages and four parts, none of them twice
    assert resumed.posterior.equals(whole.posterior)
    assert resumed.idata["sample_stats"].equals(whole.idata["sample_stats"])


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    path, options = tmp_path / "run.npz", {"seed": 1, "draws": 20_000, "chains": 2}
    code = f"from helpers import *; schools_model().fit(SCHOOLS, checkpoint={str(path)!r}, **{options})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT / "tests") as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 50_000):
            time.sleep(0.01)
        process.kill()
    resumed = schools_model().fit(SCHOOLS, checkpoint=path, **options)
    assert resumed.posterior.equals(schools_model().fit(SCHOOLS, **options).posterior)


def test_a_checkpoint_keeps_its_seed_and_refuses_another_run(tmp_path):
    model, path = normal_mean_model(), tmp_path / "run.npz"
    first = quick_fit(model, DATA, seed=None, checkpoint=path)
    assert quick_fit(model, DATA, seed=None, checkpoint=path).posterior.equals(first.posterior)
    for changed, data, options, message in [
        (normal_mean_model(5), DATA, {}, "another model"),
        (model, {"y": [1, 2, 4]}, {}, "other data"),
        (model, DATA, {"draws": 50}, "draws=100"),
    ]:
        with pytest.raises(bk.DataError, match=message):
            quick_fit(changed, data, seed=None, checkpoint=path, **options)
    with pytest.raises(bk.DataError, match="a run by NUTS"):
        schools_model().fit(SCHOOLS, "ep", checkpoint=path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(bk.DataError, match="not a whole NUTS checkpoint"):
        quick_fit(model, DATA, checkpoint=path)


@pytest.mark.slow
def test_an_r_hat_that_is_high_by_chance_is_settled_by_running_on(monkeypatch):
    m = bk.Model()
    m.param("x", bk.Normal(0, 1), shape=300)
    first = next(seed for seed in range(20) if r_hat_without_more(m, seed, monkeypatch) > 1.01)
    fit = m.fit(seed=first, draws=700)
    assert fit.posterior.sizes["draw"] == 700
    assert fit.summary()["r_hat"].max() < 1.01


def r_hat_without_more(model, seed, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(nuts, "_MANY_PARAMETERS", np.inf)
        return quick_fit(model, None, seed=seed, chains=4, draws=700, warmup=500).summary()["r_hat"].max()


def assert_runs_on(executor):
    fit = normal_mean_model(1).fit(DATA, seed=1, executor=executor)
    assert_posterior(fit.summary().loc["mu"], 1.5, 0.5)
    assert len(np.unique(fit.posterior["mu"][:, -1])) == 4
    assert_calibrated(normal_mean_model(1), 3, 12, chains=1, draws=200, executor=executor)
    return fit


def test_chains_and_calibration_run_on_an_executor():
    with ThreadPoolExecutor(2) as executor:
        assert_runs_on(executor)
    with pytest.raises(bk.ModelError, match="executor must be"):
        normal_mean_model().fit(DATA, executor="dask")


@pytest.mark.slow
def test_dask_gives_the_same_draws_as_any_other_executor():
    from dask.distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        on_dask = assert_runs_on(client)
    with ThreadPoolExecutor(2) as executor:
        assert normal_mean_model(1).fit(DATA, seed=1, executor=executor).posterior.equals(on_dask.posterior)
