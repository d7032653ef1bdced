import gc
import os
import warnings
from collections import Counter
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from factorimpute import FactorImputeWarning, datasets
from factorimpute.diagnostics.cautions import cautions
from factorimpute.factors.ridge.noise import NoiseTarget
from factorimpute.results.answers import Answers

from .plain import fimp

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test with `many_cases`, `make test` runs every third, and `make smoke` the others."""
    seen = Counter()
    for item in items:
        if item.get_closest_marker("many_cases"):
            if seen[item.function] % 3:
                item.add_marker("smoke")
            seen[item.function] += 1


def pytest_collection_finish():
    """Spare the garbage collector the modules, which it would otherwise walk again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def reference_folder():
    folder = os.environ.get("FACTORIMPUTE_REFERENCE_DATA")
    if not folder:
        pytest.skip("FACTORIMPUTE_REFERENCE_DATA does not name a folder of reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def reference(reference_folder):
    def read(name):
        (path,) = reference_folder.glob(f"{name}.csv*")
        return pd.read_csv(path)

    return read


@pytest.fixture
def data():
    """A staggered panel with a covariate, and unit-level columns for clusters and weights."""
    frame = datasets.simulate_panel(300, 8, slope=0.5, seed=1)
    return frame.assign(state=frame["id"] % 40, size=1 + frame["id"] % 3)


@pytest.fixture
def fit(data):
    return fimp("y ~ treat + x | w1 + w2", data, n_factors=1)


@pytest.fixture(autouse=True, scope="session")
def _cautions_only_for_a_listener():
    """Their checks are half of a small fit's time. Tests ignore the warnings unless they ask."""

    def if_heard(fitted):
        for action, _, kind, *_ in warnings.filters:
            if issubclass(kind, FactorImputeWarning) and action != "ignore":
                break
            if issubclass(FactorImputeWarning, kind):
                return [] if action == "ignore" else cautions(fitted)
        return cautions(fitted)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("factorimpute.model.cautions", if_heard)
        yield


@pytest.fixture
def _no_own_factors(monkeypatch):
    monkeypatch.setattr(NoiseTarget, "paths", lambda _, design: design.known[:, :0])


@pytest.fixture(autouse=True)
def _fitted_placebos(request):
    """Calculations by hand give the fit's own residuals, and forecasts would cost many refits."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("defaults"):
            patch.setattr(Answers, "placebos", "fitted")
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
