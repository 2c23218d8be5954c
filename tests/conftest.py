import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from helpers import SCHOOLS, schools_model
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cmdstan"):
        from bayeskit import EngineError
        from bayeskit.engines import builds

        if not os.environ.get("CMDSTAN"):
            pytest.skip("CMDSTAN is not set")
        try:
            builds.find()
        except EngineError as error:
            pytest.skip(str(error))


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """One cache for all workers, in a path with a space."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("BAYESKIT_CACHE", str(shared / "build cache"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(params=["embedded", pytest.param("cmdstan", marks=pytest.mark.cmdstan)])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("BAYESKIT_REFERENCE_DATA")
    if not folder:
        pytest.skip("BAYESKIT_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def schools_fit():
    return schools_model().fit(SCHOOLS, seed=1)
