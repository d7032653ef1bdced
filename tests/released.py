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


INSTRUMENTED, RIDGE, KEEP = "y ~ treat | w1 + w2", {"method": "ridge"}, {"missing": "keep"}
SURVEY = {"panel": False, "weights": "person_weight"}
#: Ridge, masked, thin and survey fits. Each names its sample, and gives its formula and options.
LATER_FITS = {
    "ridge": ("complete", INSTRUMENTED, RIDGE),
    "ridge alone": ("complete", "y ~ treat + x", RIDGE | BOTH),
    "ridge with gaps": ("gaps", INSTRUMENTED, RIDGE | KEEP),
    "ridge, not yet treated": ("complete", INSTRUMENTED, RIDGE | {"control": "notyet"}),
    "qld with gaps": ("gaps", "y ~ treat + x | w1 + w2", KEEP | {"anticipation": 1}),
    "pca in regions": ("gaps", "y ~ treat", KEEP | {"method": "pca", "absorb": "odd:time"}),
    "twfe with spells": ("spells", "y ~ treat | w1", {"method": "twfe", "carryover": 1, **BOTH}),
    "thin ridge": ("one treated", "y ~ treat", RIDGE),
    "thin twfe": ("few", "y ~ treat + x", {"method": "twfe", "weights": "size"}),
    "thin qld": ("few", INSTRUMENTED, {"n_factors": 1, "cluster": "state"}),
    "thin cce": ("few", "y ~ treat + x", {"method": "cce"}),
    "survey twfe": ("survey", "y ~ treat + age", SURVEY | {"method": "twfe"}),
    "survey ridge": ("survey", "y ~ treat + age | w1 + w2", SURVEY | RIDGE),
}


def sample(kind):
    rng, small = np.random.default_rng(0), kind in ("one treated", "few", "survey")
    data = datasets.simulate_panel(24 if small else 160, 10, slope=0.5, seed=2)
    data = data.assign(state=data["id"] % (12 if small else 80), odd=data["id"] % 2)
    data = data.assign(size=1 + data["id"] % 3, y=data["y"] + 30)
    if kind == "gaps":
        return data[rng.random(len(data)) > 0.1]
    if kind == "spells":
        return data.assign(treat=data["treat"] * (data["time"] < data["first_treated"] + 2))
    if kind == "one treated":
        return data.assign(treat=1 * ((data["id"] == 3) & (data["time"] > 7)))
    if kind == "survey":
        people = data.loc[data.index.repeat(rng.integers(4, 12, len(data)))].reset_index(drop=True)
        age, noise, weight = rng.normal(size=(3, len(people)))
        return people.assign(age=age, y=people["y"] + age + noise, person_weight=np.exp(weight / 3))
    return data


def later_numbers(name):
    """Like `numbers`, with the outputs that came with those fits."""
    kind, formula, options = LATER_FITS[name]
    with quiet():
        fit = fimp(formula, sample(kind), **options)
        effects = {
            "overall": fit.aggregate("overall"),
            "event": fit.aggregate("event"),
            "held out": fit.aggregate("event", placebos="held_out"),
            "percent": fit.aggregate("overall", scale="percent"),
            "slope": fit.project("event_time"),
            "bootstrap": fit.bootstrap(draws=6, seed=3, progress=False).aggregate("overall"),
        }
        found = {key: [own.params, own.bse, own.df] for key, own in effects.items()}
        found["tests"] = [[*fit.test_pretrends()], [*fit.test_anticipation()]]
        if kind != "survey":
            found["period weights"] = fit.period_weights()
        if kind == "one treated":
            found["control weights"] = fit.control_weights()
            found["permutation"] = [[*fit.test_permutation(s)] for s in ("effect", "ratio")]
        if kind == "few":
            found["jackknife"] = fit.jackknife(progress=False).att_se
    return {key: np.ravel(value).tolist() for key, value in found.items()}
