"""Ways to write one small panel that must all give the same fit."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from factorimpute import datasets

from .helpers import quiet
from .plain import fimp

FORMULA = "y ~ treat | w1 + w2"
DATED = "y ~ cohort(first_treated) | w1 + w2"
# Multiples of 1/64 are exact in single precision and in decimal text.
CLEAN = datasets.simulate_panel(120, 10, seed=4)[
    ["id", "time", "y", "treat", "w1", "w2", "first_treated"]
]
CLEAN = CLEAN.assign(**{name: (CLEAN[name] * 64).round() / 64 for name in ("y", "w1", "w2")})


def run(frame=CLEAN, formula=FORMULA, **options):
    return fimp(formula, frame, **{"n_factors": 1} | options)


with quiet():
    EXPECTED = run()

_MONTHS = pd.period_range("2001-08", periods=11, freq="M")
_QUARTERS = pd.period_range("2001Q3", periods=11, freq="Q")
_WORDS = ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven"]
#: Labels for periods 1 to 10, and for one after the sample.
PERIODS = {
    "integers": list(range(1, 12)),
    "every fourth year": list(range(1920, 1964, 4)),
    "floats": [2001 + k / 12 for k in range(11)],
    "datetimes": list(_MONTHS.to_timestamp()),
    "month ends": list(_MONTHS.to_timestamp(how="end").normalize()),
    "zoned weeks": list(pd.date_range("2021-03-01", periods=11, freq="7D", tz="Europe/Paris")),
    "business days": list(pd.bdate_range("2021-03-01", periods=11)),
    "dates": list(_MONTHS.to_timestamp().date),
    "durations": list(pd.to_timedelta(range(11), "D")),
    "Periods": list(_QUARTERS),
    "YYYYMM": [int(m.strftime("%Y%m")) for m in _MONTHS],
    "YYYYMMDD": [int(m.strftime("%Y%m01")) for m in _MONTHS],
    "YYYYWW": [202049, 202050, 202051, 202052, 202053, *range(202101, 202107)],
    "2020w52": [f"2020w{k}" for k in range(48, 53)] + [f"2021w{k}" for k in range(1, 7)],
    "half years": [10 * (2001 + k // 2) + k % 2 + 1 for k in range(11)],
    "fiscal quarters": list(pd.period_range("2001Q3", periods=11, freq="Q-MAR")),
    "hours": list(pd.period_range("2001-01-01", periods=11, freq="60min")),
    "around zero": list(range(-5, 6)),
    "1998": [str(year) for year in range(1998, 2009)],
    "9 and 10": [str(k) for k in range(1, 12)],
    "2001Q3": [str(q) for q in _QUARTERS],
    "Q3 2001": [q.strftime("Q%q %Y") for q in _QUARTERS],
    "2001-07": [str(m) for m in _MONTHS],
    "2001m7": [f"{m.year}m{m.month}" for m in _MONTHS],
    "Jan 2001": [m.strftime("%b %Y") for m in _MONTHS],
    "2001-07-01": [m.strftime("%Y-%m-01") for m in _MONTHS],
    "31/01/2001": list(_MONTHS.to_timestamp(how="end").strftime("%d/%m/%Y")),
    "2008-09": [f"{year}-{(year + 1) % 100:02d}" for year in range(2005, 2016)],
    "t1": [f"t{k}" for k in range(1, 12)],
    "ordered": _WORDS,
}


def relabel(frame, form):
    labels = dict(enumerate(PERIODS[form], 1))
    kind = pd.CategoricalDtype(_WORDS, ordered=True) if form == "ordered" else None
    return frame.assign(
        **{
            name: pd.Series([labels.get(t) for t in frame[name]], index=frame.index, dtype=kind)
            for name in ("time", "first_treated")
        }
    )


UNITS = {
    "integers": lambda c: c,
    "sparse integers": lambda c: c * 10**12,
    "strings": lambda c: "unit " + c.astype(str),
    "objects": lambda c: c.astype(str).astype(object),
    "floats": lambda c: c + 0.5,
    "beyond floats": lambda c: c + 2**60,
    "datetimes": lambda c: pd.to_datetime(c, unit="D").astype("datetime64[ns]"),
    "zoned": lambda c: pd.to_datetime(c, unit="D", utc=True).dt.tz_convert("Asia/Tokyo"),
    "durations": lambda c: pd.to_timedelta(c, unit="D").astype("timedelta64[ns]"),
    "Periods": lambda c: pd.to_datetime(c, unit="D").dt.to_period("D"),
    "intervals": lambda c: pd.cut(c, range(200)),
    "decimals": lambda c: c.map(Decimal),
    "nullable": lambda c: c.astype("Int64"),
    "unused levels": lambda c: pd.Categorical(c, categories=range(500, 0, -1)),
}
#: Ways to write the instrument w1, which is constant within units.
TERMS = ["w1", "I(w1 + 0)", "center(w1)", "lag(w1, 0)", "lag(w1, -2)", "I(w1 + diff(w1, -1))"]
STATUSES = {
    "integers": lambda c: c,
    "bool": lambda c: c.astype(bool),
    "float": lambda c: c.astype(float),
    "nullable": lambda c: c.astype("boolean"),
    "categorical": lambda c: pd.Categorical(c, categories=[1, 0]),
    "yes/no": lambda c: c.map({1: "yes", 0: "no"}),
    "TRUE/FALSE": lambda c: c.map({1: "TRUE", 0: "FALSE"}),
    "text": lambda c: c.astype(str),
}
NUMBERS = {
    "floats": lambda c: c,
    "text": lambda c: c.map(" {!r}".format),
    "objects": lambda c: c.astype(object),
    "nullable": lambda c: c.astype("Float64"),
    "arrow": lambda c: c.astype("double[pyarrow]"),
    "float32": lambda c: c.astype("float32"),
}
FRAMES = {
    "as it is": lambda f: f,
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "reversed": lambda f: f.iloc[::-1],
    "by period": lambda f: f.iloc[np.arange(len(f)).reshape(-1, 10).T.ravel()],
    "repeated index": lambda f: f.set_axis([0] * len(f)),
    "stacked": lambda f: pd.concat([f.iloc[:55], f.iloc[55:]], keys=["a", "b"]),
    "panel index": lambda f: f.set_index(["id", "time"]),
    "panel index, time first": lambda f: f.set_index(["time", "id"]),
    "unnamed panel index": lambda f: f.set_index(["id", "time"]).rename_axis([None, None]),
    "index and columns": lambda f: f.set_index(["id", "time"], drop=False),
    "unused columns": lambda f: f.assign(
        np=None, C=[[1]] * len(f), cohort="?", at=np.inf, **{"a b": np.nan}
    ),
}
LIBRARIES = {
    "polars": pl.from_pandas,
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "arrow": pa.Table.from_pandas,
    "arrow-backed": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda f: f.convert_dtypes(),
}
