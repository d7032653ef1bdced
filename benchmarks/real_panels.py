"""Real panels in which nothing is treated, for fake policies."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from factorimpute import FactorImputeWarning
from factorimpute.diagnostics.fake_policies import Experiment
from factorimpute.panel.core import Panel
from factorimpute.reading.columns.frames import Table
from factorimpute.reading.options import Options
from factorimpute.reading.reader import read_panel

from .applications import WALMART_INSTRUMENTS

MEDICAID = ["perc_female", "perc_white", "perc_hispanic", "log_population"]
#: The mean of logistic(x - 0.4) over standardised ranks.
ADOPTING = 0.41


def read(folder: Path, name: str) -> pd.DataFrame:
    """One file of reference data."""
    return pd.read_csv(folder / f"{name}.csv.gz")


def untreated(data: pd.DataFrame, unit: str, time: str, outcome: str, baseline: list[str]) -> Panel:
    """The complete units of a frame, all as controls."""
    # The reader asks for a treated unit, so a copy of a complete one stands in and is then removed.
    data = data.replace([np.inf, -np.inf], np.nan).dropna(subset=[outcome, *baseline])
    data = data[data.groupby(unit)[time].transform("size") == data[time].nunique()]
    data = data.assign(unit_=pd.factorize(data[unit])[0], fake=0)
    copy = data[data["unit_"] == 0].assign(unit_=-1, fake=lambda f: f[time] == f[time].max())
    table = Table(pd.concat([data, copy.astype({"fake": int})]))
    formula = table.parse(f"{outcome} ~ fake | {' + '.join(baseline) or 1}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FactorImputeWarning)
        panel = read_panel(formula, table, Options("unit_", time), {})[0]
        return panel.map(lambda b: [b] * b.never_treated)


def _experiment(n_pre: int, *frame: object) -> Experiment:
    """Adoption comes in one of the three periods after the first `n_pre`."""
    return Experiment.of(untreated(*frame), range(n_pre, n_pre + 3), [1, 1, 1], ADOPTING)


def _medicaid(folder: Path) -> pd.DataFrame:
    data = read(folder, "medicaid")
    logs = np.log(data[["population_20_64", "crude_rate_20_64"]].where(lambda f: f > 0))
    return data.assign(log_population=logs.iloc[:, 0], log_mortality=logs.iloc[:, 1])


def tuned_on(folder: Path) -> Iterator[tuple[str, Experiment]]:
    """The six panels on which the estimator was developed."""
    walmart, medicaid = read(folder, "walmart"), _medicaid(folder)
    never = walmart[walmart.groupby("fips")["treat"].transform("max") == 0]
    for label, rows, n_pre in (
        ("1977–85", walmart.query("year <= 1985"), 6),
        ("never treated", never, 14),
    ):
        for trade in ("retail", "wholesale"):
            yield (
                f"Walmart {label}, {trade}",
                _experiment(n_pre, rows, "fips", "year", f"log_{trade}_emp", WALMART_INSTRUMENTS),
            )
    keys, late = ("county_code", "year"), medicaid[~(medicaid["yaca"] <= 2019)]
    yield (
        "Medicaid, mortality",
        _experiment(7, late, *keys, "log_mortality", [*MEDICAID, "unemp_rate"]),
    )
    yield (
        "Medicaid, unemployment",
        _experiment(7, medicaid, *keys, "unemp_rate", [*MEDICAID, "crude_rate_20_64"]),
    )


def held_back(folder: Path) -> Iterator[tuple[str, Experiment]]:
    """Panels that played no part in any choice."""
    counties = read(folder, "county_minwage").query("G == 0")
    yield (
        "Teen employment, counties",
        _experiment(4, counties, "id", "year", "lemp", ["lpop", "lavg_pay"]),
    )
    yield (
        "Average pay, counties",
        _experiment(4, counties, "id", "year", "lavg_pay", ["lpop", "lemp"]),
    )
    cps = read(folder, "cps").query("year >= 1999")
    yield "Wages, states", _experiment(14, cps, "state", "year", "log_wage", ["hours", "urate"])
    yield (
        "Unemployment, states",
        _experiment(14, cps, "state", "year", "urate", ["hours", "log_wage"]),
    )
    papers = read(folder, "newspapers").query("1888 <= year <= 1928")
    yield (
        "Turnout, counties",
        _experiment(7, papers, "county", "year", "turnout", ["log_eligible", "newspapers"]),
    )
    trade = read(folder, "trade").query("year > 1997")
    yield (
        "Markups, industries",
        _experiment(4, trade, "industry", "year", "ln_theil", ["tariff_2001", "ln_theil_tfp"]),
    )


#: Each panel in the folder `untreated`: what it holds, and its periods before the first adoption.
SMALLER = {
    "texas_home_sales": ("Home sales, Texas cities", 103),
    "store_weekly_sales": ("Weekly sales, stores", 131),
    "state_violent_crime": ("Violent crime, states", 15),
    "aus_tourism": ("Trips, Australian regions", 68),
    "nc_county_crime": ("Crime, North Carolina counties", 5),
    "eu_pair_trade": ("Trade, pairs of EU countries", 30),
    "country_fertility": ("Fertility, countries", 44),
}
LARGER = {
    "glasgow_home_sales": ("Home sales, Glasgow zones", 7),
    "fhfa_metro_hpi": ("House prices, metro areas", 16),
    "us_firm_output": ("Output, firms", 5),
    "psid_hours": ("Hours, workers", 6),
    "county_smallbiz_revenue": ("Small-business revenue, counties", 20),
    "county_population": ("Population, counties", 5),
    "michigan_school_math": ("Maths scores, schools", 4),
}


def listed(folder: Path, panels: dict[str, tuple[str, int]]) -> Iterator[tuple[str, Experiment]]:
    """`SMALLER` or `LARGER`. Every column but id, time and y is a baseline variable."""
    for name, (title, n_pre) in panels.items():
        data = read(folder / "untreated", name)
        baseline = list(data.columns.drop(["id", "time", "y"]))
        yield title, _experiment(n_pre, data, "id", "time", "y", baseline)


class Seasonal(NamedTuple):
    """A long panel in levels: units × periods, its cycle, and the lengths of its fake policies."""

    title: str
    outcome: np.ndarray
    season: int
    lengths: tuple[int, ...]
    #: Each fake policy ends a window of at most this many periods.
    window: int = 110


def in_levels(folder: Path) -> Iterator[Seasonal]:
    """The complete units and untreated periods of ten panels of sales and visits.

    Refunds that leave a cell below zero count as no sale.
    """
    for name, title, season, *timing in (
        ("daily/geolift", "GeoLift's example", 7, (7, 14, 28)),
        ("daily/ad_experiment", "Sales, control areas of an experiment", 7, (7, 14, 28)),
        ("daily/geo_sales", "Sales, areas", 7, (7, 14, 28)),
        ("daily/ridership", "Entries, Chicago stations", 7, (7, 14, 28)),
        ("daily/grocery", "Sales, grocery stores", 7, (7, 14, 28)),
        ("daily/online_retail", "Sales, products of an online shop", 6, (6, 12, 24)),
        ("daily/taxi_hourly", "Trips by hour, taxi zones", 24, (12, 24, 48), 14 * 24),
        ("untreated/texas_home_sales", SMALLER["texas_home_sales"][0], 12, (3, 6, 12)),
        ("untreated/store_weekly_sales", SMALLER["store_weekly_sales"][0], 52, (4, 8, 12)),
        ("untreated/aus_tourism", SMALLER["aus_tourism"][0], 4, (4, 8)),
    ):
        data = read(folder, name)
        if "treat" in data:
            data = data[data.groupby("id")["treat"].transform("max") == 0]
        outcome = data.pivot(index="id", columns="time", values="y").dropna().to_numpy(float)
        outcome = np.maximum(outcome, 0) if "daily" in name else np.exp(outcome)
        yield Seasonal(title, outcome, season, *timing)
