"""A full disk, threads, pickling, signals, a read-only home and large inputs."""

import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import ROOT, SCHOOLS, normal_mean_model, quick_fit, run_python
from scipy import stats

import bayeskit as bk
from bayeskit import memory
from bayeskit.compiler.stan import names
from bayeskit.engines import runtime
from bayeskit.engines.protocol import cores

PREAMBLE = f"""
import sys, warnings
sys.path.insert(0, {str(ROOT / "tests")!r})
import bayeskit as bk
from helpers import *
warnings.filterwarnings("ignore", DOUBTFUL_FIT)
"""


def test_a_full_disk_is_an_error_and_loses_nothing(tmp_path):
    script = """
import resource
fit = normal_mean_model().fit({"y": [1.0]}, seed=1)
open("fit.nc", "w").write("old")
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
try:
    fit.save("fit.nc")
except bk.DataError as error:
    print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
print(bk.load(fit.save("other.nc")).posterior.equals(fit.posterior))
"""
    assert run_python(PREAMBLE + script, cwd=tmp_path).endswith(
        "too large. Any file that was there is unchanged.\nTrue\n"
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "other.nc"]
    assert (tmp_path / "fit.nc").read_text() == "old"


def test_fits_on_threads_leave_the_output_alone(capsys):
    stdout = sys.stdout

    def fit(seed):
        print(f"before {seed}")
        return normal_mean_model().fit({"y": [1.0]}, seed=seed, progress=True)

    with ThreadPoolExecutor(3) as pool:
        assert all(fit.diagnose().ok for fit in pool.map(fit, range(3)))
    print("after")
    captured = capsys.readouterr()
    assert sys.stdout is stdout
    assert sorted(captured.out.split("\n")) == ["", "after", "before 0", "before 1", "before 2"]
    assert captured.err.count("6000/6000") >= 3


def test_a_fit_works_on_a_thread_that_did_not_load_stanli():
    script = """
import threading, stanli

def work():
    import bayeskit as bk
    code = "real f_lpdf(real y, real m) { return -square(y - m); } real f_rng(real m) { return m; }"
    law = bk.distribution("f", code)
    m = bk.Model()
    m.observe("y", law(m.param("mu", bk.Normal(0, 1))))
    fit = m.fit({"y": [1.0]}, seed=1, chains=1)
    print(abs(fit.posterior["mu"].mean().item() - 2 / 3) < 0.15, fit.predict()["y"].shape)

thread = threading.Thread(target=work)
thread.start()
thread.join()
"""
    assert run_python(script) == "True (1, 1000, 1)\n"


def test_fits_priors_and_filters_can_be_pickled(schools_fit):
    back = pickle.loads(pickle.dumps(schools_fit))
    pd.testing.assert_frame_equal(back.summary(), schools_fit.summary())
    assert back.predict(seed=1).equals(schools_fit.predict(seed=1))
    assert repr(pickle.loads(pickle.dumps(bk.StudentT(3, 0, 2.5)))) == "StudentT(3, 0, 2.5)"
    regression = quick_fit(bk.regression("score ~ scale(ses) + (1 | school)"), SCHOOLS)
    assert pickle.loads(pickle.dumps(regression)).predict(SCHOOLS).equals(regression.predict(SCHOOLS))
    m = bk.Model()
    m.observe("y", bk.DynamicLinear(1, 1, 0, 1))
    first = bk.ParticleFilter(m, seed=1)
    assert pickle.loads(pickle.dumps(first)).update({"y": [1.0]}).equals(first.update({"y": [1.0]}))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_ep_runs_inside_a_pool_and_its_fit_comes_back(start, tmp_path):
    script = """
import multiprocessing

def work(method):
    return schools_model().fit(SCHOOLS, method, seed=1, **({"tilted": "laplace"} if method == "ep" else {}))

if __name__ == "__main__":
    with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
        ep, nuts = (fit.summary().loc["b"] for fit in pool.map(work, ["ep", "nuts"]))
    assert abs(ep["mean"] - nuts["mean"]) < 0.3 * nuts["sd"]
"""
    (tmp_path / "script.py").write_text(PREAMBLE + script)
    assert subprocess.run([sys.executable, tmp_path / "script.py", start], timeout=200).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(cores() < 2, reason="on one core, EP starts no worker")
@pytest.mark.parametrize("end", ["terminate", "kill"])
def test_workers_end_with_their_parent(end):
    script = 'schools_model().fit(SCHOOLS, "ep", draws=200_000, seed=1)'
    parent, deadline = psutil.Popen([sys.executable, "-c", PREAMBLE + script]), time.time() + 60
    try:
        while sum(child.cpu_times().user > 2 for child in parent.children()) < 1 and time.time() < deadline:
            time.sleep(0.2)
        children = parent.children(recursive=True)
    finally:
        getattr(parent, end)()
    parent.wait()
    alive = [child for child in psutil.wait_procs(children, timeout=15)[1] if child.status() != psutil.STATUS_ZOMBIE]
    for child in alive:
        child.kill()
    assert children
    assert not alive


@pytest.mark.slow
def test_a_home_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    env = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "BAYESKIT_CACHE", "MPLCONFIG"))}
    script = """
fit = normal_mean_model().fit({"y": np.linspace(0, 1, 30)}, seed=1)
print(fit.idata["posterior"]["mu"].shape, "could not be drawn" in fit.report("report.html").read_text())
"""
    output = run_python(PREAMBLE + script, cwd=tmp_path, env=env | {"HOME": str(tmp_path / "file" / "home")})
    assert output == "(4, 1000) False\n"


def test_predictions_too_large_to_hold_are_refused_at_once(schools_fit):
    with pytest.raises(bk.ModelError, match=r"1,000,000 rows .* GiB .* Predict [\d,]+ rows at a time"):
        schools_fit.predict({"school": np.full(10**6, "S01"), "ses": np.zeros(10**6)})


def test_a_fixed_factor_of_many_levels_is_refused_at_once():
    table = pd.DataFrame({"y": np.arange(20_000.0) % 7, "id": (np.arange(20_000) % 5000).astype(str)})
    with pytest.raises(bk.ModelError, match=r"5,000 levels .* \(1 \| id\)"):
        bk.regression("y ~ C(id)").fit(table)


def test_running_out_of_memory_is_a_clear_error(monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(runtime, "sample", exhausted)
    with pytest.raises(bk.ModelError, match="ran out of memory. Take fewer draws"):
        normal_mean_model().fit({"y": [1.0]})


@pytest.mark.slow
@pytest.mark.parametrize("law", ["bk.Normal(0, 1)", "bk.Normal(0, m.param('s', bk.LogNormal(0, 0.1)))"])
def test_a_fit_takes_no_more_memory_than_the_limit_counts(law):
    script = f"""
import resource
from bayeskit import memory
normal_mean_model().fit({{"y": [1.0]}})
asked, before = [], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
memory.require = lambda size, *_: asked.append(size)
m = bk.Model()
m.param("x", {law}, shape=10_000)
m.fit(seed=1).summary()
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / max(asked))
"""
    assert float(run_python(PREAMBLE + script)) <= 1


def test_the_limit_counts_the_copies_of_the_draws():
    m = bk.Model()
    m.param("x", bk.Normal(0, 1), shape=memory.MOST_BYTES // (8 * 4000 * 2))
    with pytest.raises(bk.ModelError, match="past the limit of 8 GiB"):
        m.fit()


def test_a_small_file_is_read_under_a_limit_on_address_space(tmp_path):
    (tmp_path / "small.csv").write_text("x,y\n1,2\n3,4\n")
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (1_300_000 * 1024,) * 2)
import bayeskit as bk
print(bk.read_table("small.csv")["y"].tolist())
"""
    assert run_python(script, cwd=tmp_path, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}) == "[2, 4]\n"


def test_names_are_handed_out_in_linear_time(monkeypatch):
    tried, legal = [], names.legal
    monkeypatch.setattr(names, "legal", lambda name: tried.append(name) or legal(name))
    pool = names.Names()
    assert len({pool.take("x") for _ in range(1900)}) == 1900
    assert len(tried) < 2 * 1900


@pytest.mark.slow
def test_a_very_deep_expression_fits():
    m = bk.Model()
    total = m.param("a", bk.Normal(0, 1)) * m.data("x")
    for _ in range(950):
        total = total + total * 1e-4
    m.observe("y", bk.Normal(total, 1))
    gain = 1.0001**950
    assert m.fit({"x": [1.0], "y": [2.0]}, seed=1).summary()["mean"].iloc[0] == pytest.approx(
        2 * gain / (1 + gain**2), abs=0.08
    )


INFLATED = """
real inflated_lpmf(int y, int n, real p) { return log_mix(0.25, y == 0 ? 0 : -1e9, binomial_lpmf(y | n, p)); }
int inflated_rng(int n, real p) { return bernoulli_rng(0.25) ? 0 : binomial_rng(n, p); }
"""


def test_a_family_with_no_numpy_version_scores_and_predicts_many_rows():
    m, n = bk.Model(), 1 + np.arange(1100) % 9
    m.observe("y", bk.distribution("inflated", INFLATED, lower=0)(m.data("n"), m.param("p", bk.Beta(1, 1))))
    fit = quick_fit(m, {"n": n, "y": n // 2}, chains=1, draws=50)
    p = fit.posterior["p"].values[..., None]
    exact = np.log(0.25 * (n == 1) + 0.75 * stats.binom.pmf(n // 2, n, p))
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], exact)
    gaps = fit.predict(seed=1)["y"].values - 0.75 * n * p
    assert abs(gaps.mean()) < 4.5 * gaps.std() / np.sqrt(gaps.size)
    assert abs(np.corrcoef(gaps.ravel()[:-4500], gaps.ravel()[4500:])[0, 1]) < 4.5 / np.sqrt(gaps.size)


def test_predict_drops_incomplete_rows_if_asked(schools_fit):
    new = {"school": ["S01", "S02", "S03"], "ses": [1, np.nan, 0]}
    with pytest.raises(bk.DataError, match='missing="drop"'):
        schools_fit.predict(new)
    with pytest.warns(bk.BayeskitWarning, match="'ses'"):
        assert list(schools_fit.predict(new, missing="drop")["row"]) == [0, 2]
