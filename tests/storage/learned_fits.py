"""Fits whose first stage or model of the noise a later release may learn in another way."""

import numpy as np

from ..helpers import daily, quiet
from ..plain import fimp
from . import thin_fits

NAMES = ["efficient", "gaps", "ridge-gaps", "repeated", "large", "last"]
#: Those whose options came after format 4.
LATER = ["terms", "sales"]
#: Those whose files come from the commit f06c7f2, the last with ridge's banded noise.
BANDED = ["thin-ridge", "seasons", "large-unit"]


def learned_fit(name):
    data, many = thin_fits.panel(40), thin_fits.panel(120, 6)
    gappy = data[np.random.default_rng(0).random(len(data)) > 0.1]
    one = data.assign(treat=(data["id"] == 1) & (data["time"] > 6))
    repeated = one["y"].where(one["time"] != 4, one["y"].shift())
    large = np.where(one["id"] == 1, 90, one["size"])
    noise = np.random.default_rng(0).normal(size=len(one)) / np.sqrt(large)
    ridge, keep = {"method": "ridge"}, {"missing": "keep"}
    formula, frame, options = {
        "efficient": ("y ~ treat + x | w1 + w2", many, {"n_factors": 1, "slopes": "cohort"}),
        "gaps": ("y ~ treat | w1 + w2", gappy, keep | {"control": "notyet", "min_pre": 4}),
        "ridge-gaps": ("y ~ treat | w1 + w2", gappy, keep | ridge | {"cluster": "state"}),
        "repeated": ("y ~ treat", one.assign(y=repeated), ridge),
        "large": (
            "y ~ treat",
            one.assign(y=noise, size=large),
            {"method": "twfe", "weights": "size"},
        ),
        "last": ("y ~ treat | w1", data.iloc[1:], {"method": "twfe", "control": "last"}),
        "thin-ridge": ("y ~ treat | w1 + w2", thin_fits.panel(24, 10), ridge),
        "seasons": ("y ~ treat", daily(16, 35), ridge | {"season": 7}),
        "large-unit": (
            "y ~ treat",
            one.assign(y=noise, size=np.where(one["id"] == 1, 400, one["size"])),
            {"method": "twfe", "weights": "size"},
        ),
        "sales": (
            "y ~ treat + x",
            data.assign(y=np.exp(data["y"] / 10)),
            ridge | {"effects": "multiplicative", "season": 3, "cov_type": "conditional"},
        ),
        "terms": (
            "y ~ treat",
            data.loc[data.index.repeat(4)].assign(
                half=lambda d: d["id"] % 2,
                race=lambda d: np.arange(len(d)) % 3,
                y=lambda d: d["y"] + np.sin(np.arange(len(d))),
            ),
            ridge | {"unit": ["id", "half"], "panel": False, "absorb": "half:time + race:time"},
        ),
    }[name]
    with quiet():
        return fimp(formula, frame, **options)
