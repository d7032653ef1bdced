"""Accuracy on real panels with fake policies, and on published simulation designs."""

import importlib.util
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from factorimpute.diagnostics.fake_policies import Experiment, Method, Rule

from . import peers, real_panels
from .common import QUICK_DRAWS, covers, parser, percent, plain_fit, show, simulate
from .published_designs import Calibrated, journal

BASE = "TWFE imputation"
OURS = {
    "Ridge": Method.of("ridge"),
    "QLD, automatic count": Method.of("qld"),
    "PCA, automatic count": Method.of("pca"),
    BASE: Method.of("twfe"),
}
PEERS = {
    "Callaway–Sant'Anna": partial(peers.callaway_santanna, False),
    "Callaway–Sant'Anna, doubly robust": partial(peers.callaway_santanna, True),
    "Synthetic DiD": peers.synthetic_did,
}
ADOPTION = ("random", "visible", "hidden")
PANELS = {
    "smaller": ("Seven smaller panels", partial(real_panels.listed, panels=real_panels.SMALLER)),
    "larger": ("Seven larger panels", partial(real_panels.listed, panels=real_panels.LARGER)),
    "tuned": ("Six panels used in development", real_panels.tuned_on),
    "held": ("Six panels held back", real_panels.held_back),
}


def fake_policies(title: str, panels: Iterable[tuple[str, Experiment]], args: Namespace) -> None:
    """Each method's error over TWFE imputation's, its intervals' length, and their coverage."""
    with_peers = importlib.util.find_spec("diff_diff") and not args.quick
    methods: dict[str, Any] = OURS | (PEERS if with_peers else {})
    draws, jobs, parts = (
        QUICK_DRAWS if args.quick else args.draws or 30,
        1 if args.quick else args.jobs,
        {},
    )
    for name, experiment in panels:
        rules = (
            [Rule("chance", None)],
            experiment.baseline_rules(False),
            experiment.baseline_rules(True),
        )
        for kind, own in zip(ADOPTION, rules, strict=True):
            parts[name, kind] = experiment.run(methods, own, draws, args.seed, jobs, not args.quick)
    fits = pd.concat(parts, names=["panel", "kind", None]).reset_index()
    fits["covers"] = ((fits["lower"] <= 0) & (fits["upper"] >= 0)).where(fits["lower"].notna())
    keys = [fits[key] for key in ("panel", "kind", "method")]
    errors = np.sqrt((fits["estimate"] ** 2).groupby(keys, sort=False).mean()).unstack()
    ratios = errors.div(errors[BASE], axis=0)
    lengths = (fits["upper"] - fits["lower"]).groupby(keys, sort=False).mean().unstack()
    lengths /= 2 * stats.norm.isf(0.025) * errors
    rows = []
    for method in methods:
        own = fits[fits["method"] == method]
        row = {
            "Estimator": method,
            "Error": f"{np.exp(np.log(ratios[method]).mean()):.2f}",
            "Worst case": f"{ratios[method].max():.2f}",
            "Length": f"{np.exp(np.log(lengths[method]).mean()):.2f}",
        }
        row |= {f"Covers, {kind}": percent(own["covers"][own["kind"] == kind]) for kind in ADOPTION}
        rows.append(row | {"Failed": own["estimate"].isna().sum()})
    show(title, rows)
    by_panel = np.exp(np.log(ratios.drop(columns=BASE)).groupby("panel", sort=False).mean())
    show(
        "Error by panel",
        [{"Panel": name} | row.map("{:.2f}".format).to_dict() for name, row in by_panel.iterrows()],
    )


def _draw(
    design: Callable[..., pd.DataFrame], calls: dict[str, Any], rng: np.random.Generator
) -> dict:
    data, scores = design(rng), {}
    for name, (formula, options) in calls.items():
        effect = plain_fit(formula, data, **options).aggregate("overall")
        scores |= {
            (name, "error"): effect.params.iloc[0],
            (name, "covers"): covers(effect, 0).iloc[0],
        }
    return scores


def published(title: str, designs: dict[str, Any], calls: dict[str, Any], args: Namespace) -> None:
    """Root mean squared errors, with coverage in parentheses."""
    rows = []
    for name, design in designs.items():
        draws = simulate(name, partial(_draw, design, calls), 300, args)
        cells = {
            c: f"{np.sqrt((draws[c, 'error'] ** 2).mean()):.3f} ({percent(draws[c, 'covers'])})"
            for c in calls
        }
        rows.append({"Design": name} | cells)
    show(title, rows)


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__)
    options.add_argument("--data", type=Path, help="the folder of reference data")
    options.add_argument("--parts", nargs="*", default=[*PANELS, "published"])
    args = options.parse_args(argv)
    twfe, ridge, instrumented = (
        ("y ~ treat", {"method": "twfe"}),
        {"method": "ridge"},
        "y ~ treat | w1 + w2",
    )
    for part, (title, panels) in PANELS.items():
        if args.data and part in args.parts:
            fake_policies(title, islice(panels(args.data), 1 if args.quick else None), args)
    if "published" not in args.parts:
        return
    calls = {
        "TWFE": twfe,
        "QLD, two factors": (instrumented, {"n_factors": 2}),
        "QLD, automatic count": (instrumented, {}),
        "Ridge": (instrumented, ridge),
    }
    published(
        "Brown and Butts (2025)",
        {f"{n} pre-periods": partial(journal, n) for n in (4, 12)},
        calls,
        args,
    )
    if args.data:
        designs = {
            "cps": Calibrated(real_panels.read(args.data, "cps"), "state", "log_wage", "min_wage"),
            "penn": Calibrated(real_panels.read(args.data, "penn"), "country", "log_gdp", "dem"),
        }
        calls = {
            "TWFE": twfe,
            "PCA": ("y ~ treat", {"method": "pca"}),
            "Ridge": ("y ~ treat", ridge),
        }
        published("Arkhangelsky and others (2021)", designs, calls, args)


if __name__ == "__main__":
    main()
