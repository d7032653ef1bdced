"""Fits with a weight for each cell, whose saved files are pinned, and their numbers."""

import numpy as np

from ..helpers import quiet
from ..plain import fimp
from . import thin_fits

NAMES = ["weights", "survey", "survey-twfe"]


def cell_fit(name):
    cells, rng = thin_fits.panel(40, 6), np.random.default_rng(0)
    cells["dose"] = cells["treat"] * rng.uniform(1, 2, len(cells))
    cells["size"] = rng.integers(2, 12, len(cells))
    people = cells.loc[cells.index.repeat(cells["size"])]
    people = people.assign(age=rng.normal(size=len(people)), size=rng.uniform(1, 2, len(people)))
    people["y"] += people["age"] + rng.normal(size=len(people))
    formula, frame, options = {
        "weights": ("y ~ treat | w1 + w2", cells, {"n_factors": 1}),
        "survey": ("y ~ treat + age | w1 + w2", people, {"method": "ridge", "panel": False}),
        "survey-twfe": ("y ~ treat + age", people, {"method": "twfe", "panel": False}),
    }[name]
    with quiet():
        return fimp(formula, frame, weights="size", **options)


def pinned(fit):
    """Those of any fit, and what a loaded file works out from its cells."""
    effects = {"slope": fit.project("dose"), "slopes": fit.project("C(cohort)")}
    return thin_fits.pinned(fit) | {kind: [*e.params, *e.bse, *e.df] for kind, e in effects.items()}
