"""What a release promises: its names, their arguments, and the numbers of some varied fits."""

import importlib
import inspect

import numpy as np

import factorimpute
from factorimpute import FirstStage, FirstStageFit, datasets, fimp, proxy_event_study

from .helpers import quiet

#: Public names outside the top level. Only the listed members of a class count, if any are listed.
ELSEWHERE = {
    "inference.bootstrap.Bootstrap": ["n_failed"],
    "proxy.anderson_rubin.ConfidenceSet": ["bounded"],
    "report.comparison.Comparison": None,
    "report.tables.Summary": None,
    "panel.core.Panel": ["sum", "control_mean"],
    "panel.blocks.Block": ["never_treated", "total"],
    "panel.design.Design": ["n_periods", "common_pre_periods", "pre_periods"],
    **{f"datasets.{name}": None for name in datasets.__all__},
    "HypothesisTest": ["verdict"],
    "FirstStage": ["name", "fit", "n_factors", "uses_covariates", "uses_baseline"],
    "FirstStageFit": [
        "moments",
        "factors",
        "offset",
        "jacobian",
        "factors_jacobian",
        "offset_jacobian",
        "weight_matrix",
        "period_effects",
        "common_loadings",
    ],
}


def resolve(name):
    module, _, last = f"factorimpute.{name}".rpartition(".")
    return getattr(importlib.import_module(module), last)


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """The arguments of every public function and method; None for any other name."""
    found = {}
    for name, members in (dict.fromkeys(factorimpute.__all__) | ELSEWHERE).items():
        item = resolve(name)
        found[name] = arguments(item) if inspect.isfunction(item) else None
        if inspect.isclass(item):
            own = [c for c in item.__mro__ if c.__module__.startswith("factorimpute")]
            for member in members or sorted({m for c in own for m in vars(c) if m[0] != "_"}):
                value = getattr(item, member)
                routine = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{name}:{member}"] = arguments(value) if routine else None
    return found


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
        fit = fimp(formula, data, **options)
        found = {
            kind: fit.aggregate(kind).to_frame()[["estimate", "std_error", "pvalue"]]
            for kind in ("overall", "event", "cohort", "time")
        }
        found["cells"] = [fit.params.iloc[:11], fit.bse.iloc[:11]]
        found["first stage"] = fit.bse.iloc[-3:]
        found["subgroups"] = fit.aggregate("overall", by="odd").bse
        found["band"] = fit.aggregate("event", window=(-2, 1)).conf_int(uniform=True)
        tests = fit.test_twfe(), fit.test_pretrends(), fit.test_pretrends("cohort"), fit.jtest()
        found["tests"] = [
            [*t] for t in (*tests, fit.test_anticipation(), fit.test_common_factors())
        ]
        for kind in ("nonparametric", "multiplier"):
            found[kind] = fit.bootstrap(kind, draws=10, seed=3, progress=False).aggregate().bse
    return {key: np.ravel(value).tolist() for key, value in found.items()}
