"""Thin fits whose saved files are pinned, and the numbers that each must open with."""

import numpy as np

from factorimpute import datasets

from ..helpers import quiet
from ..plain import fimp


def panel(n_units, n_periods=8, **options):
    data = datasets.simulate_panel(n_units, n_periods, slope=0.5, seed=2, **options)
    return data.assign(state=data["id"] % 12, size=1 + data["id"] % 5, region=data["id"] % 4)


def thin_fit(name):
    data = panel(40)
    gappy = data[np.random.default_rng(0).random(len(data)) > 0.1]
    one = data.assign(treat=(data["id"] == 1) & (data["time"] > 5))
    spell = data.assign(treat=(data["id"] <= 2) & data["time"].between(4, 5))
    both = {"cluster": "state", "weights": "size"}
    formula, frame, options = {
        "one": ("y ~ treat", one, {"method": "ridge", "weights": "size"}),
        "clusters": ("y ~ treat + x | w1 + w2", data, {"n_factors": 1, **both}),
        "cce": ("y ~ treat + x", data, {"method": "cce"}),
        "notyet": (
            "y ~ cohort(first_treated)",
            gappy,
            {"method": "twfe", "missing": "keep", "control": "notyet", "absorb": "region:time"},
        ),
        "spell": ("y ~ treat", spell, {"method": "pca", "n_factors": 1, "carryover": 1}),
        "jackknife": ("y ~ treat", data, {"method": "twfe"}),
        "multiplier": ("y ~ treat", one, {"method": "twfe"}),
    }[name]
    with quiet():
        fit = fimp(formula, frame, **options)
        if name == "jackknife":
            return fit.jackknife(progress=False)
        return fit.bootstrap(name, draws=20, progress=False) if name == "multiplier" else fit


NAMES = ["one", "clusters", "cce", "notyet", "spell", "jackknife", "multiplier"]


def standard(fit):
    """The estimates, standard errors and degrees of freedom that every file holds."""
    effects = {kind: fit.aggregate(kind) for kind in ("overall", "event", "cohort", "time")}
    found = {kind: [*e.params, *e.bse, *e.df] for kind, e in effects.items()}
    return found | {"parameters": [*fit.bse, *fit.pvalues]}


def pinned(fit):
    """Those, an average under fixed weights, and a test."""
    fixed = fit.aggregate("overall", weights=dict.fromkeys(fit.aggregate("cohort").params.index, 1))
    return standard(fit) | {
        "fixed": [*fixed.params, *fixed.bse, *fixed.df],
        "pretrends": [*fit.test_pretrends(window=(-2, -1))],
    }


def placebos(fit):
    """The same for the event studies whose placebos are not the fit's own residuals."""
    effects = {kind: fit.aggregate("event", placebos=kind) for kind in ("held_out", "forecast")}
    return {kind: [*e.params, *e.bse, *e.df] for kind, e in effects.items()}
