"""What a release promises: the manual's names, and the published estimators' numbers."""

import importlib
import inspect

import numpy as np

from factorimpute import FirstStage, FirstStageFit, datasets, proxy_event_study

from .helpers import quiet
from .plain import fimp


def resolve(name):
    module, _, last = f"factorimpute.{name}".rpartition(".")
    return getattr(importlib.import_module(module), last)


def arguments(function):
    """Each argument's name and kind, and whether it is required."""
    return [
        [p.name, p.kind.name, p.default is p.empty]
        for p in inspect.signature(function).parameters.values()
    ]


class OwnFit(FirstStageFit):
    def __init__(self, params):
        self.params = params

    def moments(self, params, block):
        return block.outcome - params if block.never_treated else None

    def factors(self, params):
        return params[:, None]


class OwnStage(FirstStage):
    """A user's stage. It keeps any objects that it is given, and so does its pickle."""

    n_factors = 1

    def __init__(self, *kept):
        self.kept = kept

    def fit(self, panel):
        return OwnFit(panel.control_mean(lambda block: block.outcome))


BOTH = {"cluster": "state", "weights": "size"}
FITS = {
    "default": ("y ~ treat | w1 + w2 + w3", {}),
    "clustered": ("y ~ cohort(first_treated) | w1 + w2 + w3", {"n_factors": 2, **BOTH}),
    "published": ("y ~ treat | w1 + w2 + w3", {"weighting": "published", "cov_type": "published"}),
    "naive": ("y ~ treat | w1 + w2", {"n_factors": 1, "cov_type": "naive", "effects": "none"}),
    "covariate": ("y ~ treat + x | w1 + w2 + w3", {"n_factors": 2, "anticipation": 1}),
    "cohort slopes": ("y ~ treat + x | w1 + w2", {"n_factors": 2, "slopes": "cohort"}),
    "last cohort": ("y ~ treat | w1 + w2", {"control": "last", "observed_factors": "trend"}),
    "pca": ("y ~ treat", {"method": "pca"}),
    "projected": ("y ~ treat + x | w1 + w2 + w3", {"method": "pca", "n_factors": 2, **BOTH}),
    "cce": ("y ~ treat + x", {"method": "cce", **BOTH}),
    "cce published": ("y ~ treat + x", {"method": "cce", "cov_type": "published"}),
    "twfe": ("y ~ treat + x | w1", {"method": "twfe", **BOTH}),
    "own stage": ("y ~ treat", {"method": OwnStage()}),
    "proxy": ("y ~ policy | proxy", {"window": (-3, 2), "leads": [2, 3]}),
    "proxy static": ("y ~ policy | proxy", {"difference": True, "hold_policy": True}),
}


def numbers(name):
    """Estimates, standard errors and test statistics of one fit."""
    formula, options = FITS[name]
    with quiet():
        if name.startswith("proxy"):
            fit = proxy_event_study(formula, datasets.simulate_proxy(300, seed=0), **options)
            return {"params": [*fit.params, *fit.bse], "tests": [*fit.test_pretrends()]}
        data = datasets.simulate_panel(900, 11, n_factors=2, slope=0.5, seed=0).iloc[1:]
        data = data.assign(state=data["id"] % 90, size=1 + data["id"] % 3, odd=data["id"] % 2)
        fit = fimp(formula, data, **{"method": "qld"} | options)
        found = {
            kind: fit.aggregate(kind).to_frame()[["estimate", "std_error", "pvalue"]]
            for kind in ("overall", "event", "cohort", "time")
        }
        found["cells"] = [fit.params.iloc[:11], fit.bse.iloc[:11]]
        found["first stage"] = fit.bse.iloc[-3:]
        found["subgroups"] = fit.aggregate("overall", by="odd").bse
        found["band"] = fit.aggregate("event", window=(-2, 1)).conf_int(uniform=True)
        tests = fit.test_twfe(), fit.test_pretrends(window=(-11, -1))
        tests += fit.test_pretrends("cohort"), fit.jtest()
        found["tests"] = [
            [*t] for t in (*tests, fit.test_anticipation(), fit.test_common_factors())
        ]
        for kind in ("nonparametric", "multiplier"):
            found[kind] = fit.bootstrap(kind, draws=10, seed=3, progress=False).aggregate().bse
    return {key: np.ravel(value).tolist() for key, value in found.items()}
