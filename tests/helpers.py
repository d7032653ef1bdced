import io
import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import FactorImputeWarning, datasets
from factorimpute.inference.estimates import Sandwich
from factorimpute.results.answers import Answers

from .plain import fimp

#: One call for each first stage and each of its variants.
MODELS = {
    "qld": ("y ~ treat | w1 + w2", {"n_factors": 1}),
    "qld auto": ("y ~ treat | w1 + w2", {}),
    "qld onestep": ("y ~ treat | w1 + w2", {"n_factors": 1, "weighting": "onestep"}),
    "qld no effects": ("y ~ treat | w1 + w2", {"n_factors": 2, "effects": "none"}),
    "qld no factors": ("y ~ treat + x", {"n_factors": 0}),
    "qld covariate": ("y ~ treat + x | w1 + w2", {"n_factors": 1}),
    "qld cohort slopes": ("y ~ treat + x | w1 + w2", {"n_factors": 1, "slopes": "cohort"}),
    "qld trend": ("y ~ treat | w1 + w2", {"n_factors": 1, "observed_factors": "trend"}),
    "qld anticipation": ("y ~ treat | w1 + w2", {"n_factors": 1, "anticipation": 1}),
    "pca": ("y ~ treat", {"method": "pca", "n_factors": 2}),
    "pca covariate": ("y ~ treat + x", {"method": "pca", "n_factors": 1}),
    "pca projected": ("y ~ treat + x | w1 + w2", {"method": "pca", "n_factors": 1}),
    "cce": ("y ~ treat + x", {"method": "cce"}),
    "cce outcome alone": ("y ~ treat", {"method": "cce"}),
    "cce cohort slopes": ("y ~ treat + x", {"method": "cce", "slopes": "cohort"}),
    "cce covariates alone": ("y ~ treat + x", {"method": "cce", "averages": "covariates"}),
    "ridge": ("y ~ treat | w1 + w2", {"method": "ridge"}),
    "ridge alone": ("y ~ treat", {"method": "ridge"}),
    "ridge everything": (
        "y ~ treat + x | w1 + w2",
        {"method": "ridge", "observed_factors": "trend", "anticipation": 1},
    ),
    "twfe": ("y ~ treat", {"method": "twfe"}),
    "twfe everything": ("y ~ treat + x | w1", {"method": "twfe", "observed_factors": "trend"}),
}
every_model = pytest.mark.parametrize("model", MODELS)
every_method = pytest.mark.parametrize(
    "model", ["qld covariate", "pca", "cce", "ridge", "twfe everything"]
)
#: Ridge without baseline variables then has no penalty, so it is linear in the treated paths.
no_own_factors = pytest.mark.usefixtures("_no_own_factors")


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FactorImputeWarning)
        yield


def fit_model(model, data, **more):
    formula, options = MODELS[model]
    with quiet():
        return fimp(formula, data, **options | more)


def assert_same(left, right, scale=1.0, tolerance=1e-9, errors=True):
    """The same event study and overall effect."""
    for kind in ("event", "overall"):
        one, other = left.aggregate(kind), right.aggregate(kind)
        assert list(one.params.index) == list(other.params.index)
        assert_allclose(one.params / scale, other.params, rtol=0, atol=tolerance)
        if errors:
            assert_allclose(one.bse / scale, other.bse, rtol=0, atol=tolerance)


def reopened(fit):
    buffer = io.BytesIO()
    fit.save(buffer)
    return type(fit).load(io.BytesIO(buffer.getvalue()))


def plain_sandwich(fit):
    """The same fit without the rule for thin samples."""
    own = fit._fitted.variance
    return results_of(replace(fit._fitted, variance=Sandwich(own.panel, own.cells, own.stage)), fit)


def spread(effects):
    """Σ ψψ' for some effects, before any factor, allowance or addition for thin samples."""
    return effects._source.variance.spread(effects._source)


def unscaled(effects):
    """The estimates in levels, and their standard errors from `spread`."""
    levels = getattr(effects, "levels", effects)
    return pd.DataFrame({"estimate": levels.params, "std_error": np.diag(spread(levels)) ** 0.5})


def allowed(fit):
    """What the overall effect's variance has for bias."""
    return fit._fitted.variance.allowance(fit._fitted.overall).item()


def results_of(fitted, like):
    return type(like)(Answers(fitted, like._columns))


def states(n_treated, n_controls, seed=0):
    """A law in the last three of twelve periods, which has no effect."""
    data = datasets.simulate_panel(n_treated + n_controls, 12, selection=0, effect=0, seed=seed)
    data["y"] -= data["true_effect"]
    return data.assign(treat=1 * ((data["id"] <= n_treated) & (data["time"] > 9)))


def wide(data, column):
    return data.pivot(index="id", columns="time", values=column).to_numpy(dtype=float)


def starts(data):
    """Each unit's number of untreated periods."""
    return (wide(data, "treat") == 0).sum(axis=1)


def by_cohort(data, effects):
    """The cohort means of a units × periods array, in the order of aggregate('cohort_time')."""
    start = starts(data)
    treated = start < effects.shape[1]
    return pd.DataFrame(effects[treated]).groupby(start[treated]).mean().to_numpy().ravel()


def impute(paths, factors, n_fitted):
    """Each path less its least-squares fit on the first periods, one unit at a time."""
    return np.array(
        [
            path - factors @ np.linalg.lstsq(factors[:n], path[:n], rcond=None)[0]
            for path, n in zip(paths, np.broadcast_to(n_fitted, len(paths)), strict=True)
        ]
    )


def counts(n_units=60, n_periods=8, mean=20.0, growth=0.1, lift=0.2, seed=0):
    """Poisson counts that grow over time, in units of many sizes. Half adopt, in two cohorts."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    size = rng.lognormal(0, 0.8, n_units)[unit]
    population = size * rng.uniform(0.7, 1.4, len(unit))
    start = np.select([unit % 4 == 0, unit % 4 == 1], [n_periods // 2, n_periods - 2], n_periods)
    expected = population * np.exp(growth * time + rng.normal(0, 0.2, n_periods)[time])
    expected *= mean / expected.mean()
    data = pd.DataFrame({"id": unit, "time": time, "treat": 1 * (time >= start)})
    return data.assign(
        y=rng.poisson(expected * (1 + lift * data["treat"])) * 1.0,
        true_effect=lift * expected * data["treat"],
        population=population,
        x=rng.normal(size=len(unit)),
        w1=np.log(size) + rng.normal(size=n_units)[unit],
        w2=rng.normal(size=n_units)[unit],
        region=unit // 4 % 2,
        state=unit // 2,
        weight=1.0 + unit % 3,
    )


def daily(n_units=30, n_days=70, n_treated=3, after=7, noise=0.02, seed=0):
    """Each unit has its own weekend dip. The last `after` days are treated, with no effect."""
    rng, (unit, day) = np.random.default_rng(seed), np.divmod(np.arange(n_units * n_days), n_days)
    dip = rng.uniform(0.2, 0.8, n_units)[unit] * (day % 7 >= 5)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, unit="D")
    data = pd.DataFrame({"id": unit, "time": dates, "day": day})
    data["y"] = 1 - dip + rng.normal(0, noise, len(data))
    return data.assign(treat=1 * ((unit < n_treated) & (day >= n_days - after)))
