"""The Walmart, trade and newspaper applications, from a folder of data files."""

import argparse
import warnings
from pathlib import Path

import pandas as pd

from factorimpute import FactorImputeWarning, proxy_event_study

from .common import parser, plain_fit, show

WALMART_INSTRUMENTS = [
    "manufacturing",
    "below_poverty",
    "above_poverty",
    "private",
    "government",
    "college",
    "high_school",
]


def read_walmart(folder: Path) -> pd.DataFrame:
    """The county panel."""
    return pd.read_csv(folder / "walmart.csv.gz")


def _cell(estimate: float, error: float) -> str:
    return f"{estimate:.4f} ({error:.4f})"


def walmart(args: argparse.Namespace) -> None:
    """Print overall effects under each recipe, and the bootstrap beside the analytic errors."""
    data, instruments = read_walmart(args.data), " + ".join(WALMART_INSTRUMENTS)
    effects, errors = [], []
    for outcome, n_factors in (("log_retail_emp", 2), ("log_wholesale_emp", 1)):
        formula = f"{outcome} ~ treat | {instruments}"
        given = {"unit": "fips", "n_factors": n_factors}
        fits = {
            "Published recipe": plain_fit(
                formula, data, **given, weighting="published", cov_type="published"
            ),
            "QLD": plain_fit(formula, data, **given),
            "Automatic count": plain_fit(formula, data, unit="fips"),
            "TWFE imputation": plain_fit(f"{outcome} ~ treat", data, unit="fips", method="twfe"),
        }
        row = {
            name: f"{_cell(fit.att, fit.att_se)}, p = {fit.n_factors}" for name, fit in fits.items()
        }
        effects.append({"Outcome": outcome, **row})
        fit = fits["QLD"]
        for kind in ("multiplier", "nonparametric"):
            boot = fit.bootstrap(
                kind, draws=20 if args.quick else args.draws or 1999, seed=args.seed
            )
            fifth = [own.aggregate(placebos="fitted").bse[5] for own in (boot, fit)]
            errors.append(
                {
                    "Outcome": outcome,
                    "Bootstrap": kind,
                    "Overall": f"{boot.att_se / fit.att_se:.2f}",
                    "Event time 5": f"{fifth[0] / fifth[1]:.2f}",
                    "Failed draws": boot.bootstrap_report.n_failed,
                }
            )
    show("Walmart: overall effect (standard error)", effects)
    show("Walmart: bootstrap over analytic standard error", errors)


def trade(args: argparse.Namespace) -> None:
    """Print the effect of China's WTO accession on markup dispersion."""
    data = pd.read_csv(args.data / "trade.csv.gz")
    call = {
        "formula": "ln_theil ~ treat + ln_theil_tfp",
        "data": data,
        "unit": "industry",
        "method": "cce",
    }
    default, published = plain_fit(**call), plain_fit(**call, cov_type="published")
    paths = {
        "Total, published errors": published.aggregate(placebos="fitted"),
        "Total": default.aggregate(placebos="fitted"),
        "Indirect": default.aggregate(component="indirect"),
    }
    rows = [
        {"Event time": e}
        | {name: _cell(path.params[e], path.bse[e]) for name, path in paths.items()}
        for e in range(4)
    ]
    show(f"Trade: effect (standard error); slope {default.slopes.params.iloc[0]:.6f}", rows)


def newspapers(args: argparse.Namespace) -> None:
    """Print the effect of a newspaper on turnout, beside the paper's Table 2."""
    data = pd.read_csv(args.data / "newspapers.csv.gz")
    options = {"unit": "county", "difference": True, "subset": "in_sample", "absorb": "state:year"}
    rows = []
    for label, rest, published in (
        ("No control", "", (0.0026, 0.0009)),
        ("Proxy as a control", "+ log_eligible", (0.0037, 0.0010)),
        ("2SLS", "| log_eligible", (0.0034, 0.0013)),
    ):
        fit = proxy_event_study(f"turnout ~ newspapers {rest}", data, **options, hold_policy="gaps")
        rows.append(
            {"Estimator": label, "Ours": _cell(fit.att, fit.att_se), "Published": _cell(*published)}
        )
    first = _cell(fit.first_stage.params.iloc[0], fit.first_stage.bse.iloc[0])
    rows.append({"Estimator": "First stage", "Ours": first, "Published": _cell(0.0128, 0.0017)})
    show("Newspapers: effect (standard error)", rows)


def main(argv: list[str] | None = None) -> None:
    """Run the applications."""
    options = parser(__doc__)
    options.add_argument(
        "--data", type=Path, required=True, help="holds walmart, trade and newspapers.csv.gz"
    )
    args = options.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FactorImputeWarning)
        for application in (walmart, trade, newspapers):
            application(args)


if __name__ == "__main__":
    main()
