"""Each refusal, warning and verdict that suggests an option is provoked, and then followed."""

import ast
import functools
import io
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import factorimpute
from factorimpute import EstimationError, InputError, datasets, proxy_event_study
from factorimpute.exceptions import Notice
from factorimpute.factors.masked import solving

from .helpers import counts, daily, quiet, states
from .plain import fimp

DATA = datasets.simulate_panel(200, slope=0.5, seed=0)
UNIT, TIME, SINCE = DATA["id"], DATA["time"], DATA["time"] - DATA["first_treated"]
DATA = DATA.assign(region=UNIT % 2, state=DATA["first_treated"].fillna(0), many=UNIT % 100)
GAPPY = DATA.drop(index=[3, 14])
HOLED = DATA[TIME != 1 + UNIT % 10]
SPELLS = DATA.assign(treat=SINCE.between(0, 1))
ADOPTERS = DATA[DATA["first_treated"].notna()]
EARLY = DATA.assign(treat=DATA["treat"].mask(UNIT <= 2, 1 * (TIME >= 2)))
PEOPLE = pd.concat([DATA, DATA.assign(x=DATA["w1"])])
FEW = DATA[UNIT <= 30]
UNEQUAL = FEW.assign(y=(FEW["x"] + 50) * np.where(FEW["id"] == 1, 100, 1))
PAIRS = FEW.assign(pair=UNIT // 2, half=UNIT > 15, treat=UNIT % 2 * (TIME > 6))
EXACT = DATA.assign(y=2.0 * DATA["treat"])
POLICY = datasets.simulate_proxy(100, seed=0)
ADOPTION = POLICY.assign(policy=1 * (POLICY["time"] >= 5 + POLICY["id"] % 20))
COUNTS, DAILY, IN_PROPORTION = counts(), daily().drop(columns="day"), {"effects": "multiplicative"}
PLAIN, INSTRUMENTED, WITH_X = "y ~ treat", "y ~ treat | w1 + w2", "y ~ treat + x | w1 + w2"
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(2400, 46))).add_prefix("x")
WIDE = WIDE.assign(id=WIDE.index // 120, time=WIDE.index % 120).eval("treat = id < 5 & time > 99")
WIDE_FORMULA = "x0 ~ treat + " + " + ".join(WIDE.columns[1:46])
RIDGE, CCE, KEEP = {"method": "ridge"}, {"method": "cce"}, {"missing": "keep"}


def fit(formula=INSTRUMENTED, data=DATA, then=lambda res: res.summary(), **options):
    return then(fimp(formula, data, **options))


def bare(data, **options):
    return factorimpute.fimp(PLAIN, data, **options)


def proxy(formula="y ~ policy", data=POLICY, then=lambda res: res.summary(), **options):
    return then(proxy_event_study(formula, data, **options))


def plan(data=FEW, formula="y", **options):
    call = {"n_treated": None if "treated" in options else 2, "periods": 1, "progress": False}
    return factorimpute.plan_study(formula, data, **call | options)


def member(name, *arguments, **options):
    return {"then": lambda res: getattr(res, name)(*arguments, **options)}


def saved_with_a_pickle(allow_pickle):
    def then(res):
        res.aggregate("overall", by="kind")
        res.save(file := io.BytesIO())
        return type(res).load(io.BytesIO(file.getvalue()), allow_pickle)

    return {"then": then}


def in_two_rounds(**options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solving, "MOST_ROUNDS", 2)
        return fit(PLAIN, GAPPY, **KEEP, **options)


#: The function, a call, words of its message, and the changes that each piece of advice makes.
#: A change to None leaves an argument out.
CASES = [
    (fit, {"data": SPELLS, "control": "last"}, "Leave out control='last'", [{"control": None}]),
    (fit, {"formula": PLAIN, "data": SPELLS, **CCE}, "Use method='ridge' without", [RIDGE]),
    (bare, {"data": counts(mean=2).query("y > 0")}, "rows in which 'y' was zero", [KEEP]),
    (
        fit,
        {"formula": WIDE_FORMULA, "data": WIDE, "method": "pca", "n_factors": 1}
        | member("aggregate", "overall"),
        "Use fewer of them or coarser periods",
        [RIDGE | {"n_factors": None}, {"method": "twfe", "n_factors": None}],
    ),
    (
        fit,
        {"formula": PLAIN, "data": DAILY.assign(weekday=DAILY.index % 7), "absorb": "id:weekday"}
        | {"method": "twfe"},
        "pass season=7 or season=12",
        [{"absorb": None, "season": 7}, {"absorb": None, "season": 12}],
    ),
    (
        fit,
        {"formula": PLAIN, "data": DATA.assign(moved=(UNIT % 3 == 0) & (TIME > UNIT % 4)), **KEEP}
        | {"absorb": "moved:time", "method": "twfe"},
        "pass unit=['id', 'moved']",
        [{"unit": ["id", "moved"]}],
    ),
    (
        plan,
        {"formula": "np.sqrt(y)", "data": COUNTS, "cost": 2},
        "A budget needs a total",
        [{"formula": "y", **IN_PROPORTION}, {"cost": None}],
    ),
    (plan, {"weights": "id", "cost": 2}, "not what a budget", [{"weights": None}, {"cost": None}]),
    (
        plan,
        {"data": UNEQUAL, "treated": [*range(1, 11)], "method": "twfe", **IN_PROPORTION},
        "Pass cov_type='conditional' here",
        [{"cov_type": "conditional"}],
    ),
    (plan, {"include": [1]}, "so pass choose='best'", [{"choose": "best"}]),
    (fit, {"data": COUNTS, "exposure": "population"}, "part of a cell's size", [IN_PROPORTION]),
    (
        fit,
        {"formula": PLAIN, "data": DAILY, "method": "twfe", "season": 65},
        "leave out season=",
        [{"season": None}, RIDGE],
    ),
    (
        fit,
        {"formula": PLAIN, "data": COUNTS.assign(y=COUNTS["y"] * (COUNTS["time"] > 3))}
        | IN_PROPORTION
        | RIDGE,
        "sizes cannot be compared",
        [{"effects": None}],
    ),
    (
        fit,
        {"then": lambda res: res.aggregate().cumulative()},
        "use scale='total'",
        [{"then": lambda res: res.aggregate(scale="total").cumulative()}],
    ),
    (
        fit,
        member("aggregate", scale="total", weights={}),
        "so leave out weights=",
        [member("aggregate", scale="total")],
    ),
    (
        fit,
        {"formula": "np.log1p(y) ~ treat", "data": COUNTS, **RIDGE}
        | member("aggregate", scale="total"),
        "give no total of",
        [{"formula": PLAIN} | IN_PROPORTION],
    ),
    (fit, {"data": GAPPY, "missing": "raise"}, "pass missing='drop'", [{"missing": "drop"}, KEEP]),
    (fit, {"data": PEOPLE}, "pass panel=False", [{"panel": False}]),
    (
        fit,
        {"data": DATA.assign(group=UNIT, id=np.arange(len(DATA)))},
        "pass panel=False and give unit=",
        [{"panel": False, "unit": "group"}],
    ),
    (
        fit,
        {"data": PEOPLE.assign(y=PEOPLE["y"].shift()), "panel": False, "missing": "raise"},
        "Some rows are incomplete",
        [{"missing": "drop"}],
    ),
    (
        fit,
        {"formula": WITH_X, "data": PEOPLE, "panel": False, "slopes": "cohort"},
        "one slope for all cohorts",
        [{"slopes": None}],
    ),
    (fit, {"data": HOLED}, "pass missing='keep'", [KEEP]),
    (
        fit,
        {"data": DATA.assign(id=UNIT.mask(DATA.index == 0)), "missing": "raise"},
        "leave those rows out",
        [{"missing": "drop"}],
    ),
    (fit, {"data": ADOPTERS}, "or control='last'", [{"control": "notyet"}, {"control": "last"}]),
    (
        fit,
        {"data": SPELLS.loc[ADOPTERS.index], "carryover": 0},
        "every untreated period.",
        [{"control": "notyet"}],
    ),
    (
        fit,
        {"formula": PLAIN, "data": GAPPY, **KEEP, **CCE},
        "use method='qld'",
        [{"method": "qld", "formula": INSTRUMENTED}, RIDGE, {"method": "pca"}, {"method": "twfe"}],
    ),
    (fit, {"data": EARLY}, "min_pre=2", [{"min_pre": 2}, {"n_factors": 1}]),
    (fit, {"formula": PLAIN, "data": EARLY}, "Pass method='ridge'", [RIDGE]),
    (
        fit,
        {"formula": PLAIN},
        "needs instruments",
        [RIDGE, {"method": "pca"}, CCE, {"n_factors": 0}],
    ),
    (
        fit,
        {"formula": "y ~ treat | w1 + I(2 * w1)", "n_factors": 2},
        "use method='pca'",
        [{"method": "pca", "formula": PLAIN}],
    ),
    (
        fit,
        {
            "data": DATA.assign(
                y=DATA["y"] + 50 * (DATA["first_treated"] == 6) * (TIME > 5) * np.sin(UNIT)
            )
        },
        "pass min_pre=6",
        [{"min_pre": 6}],
    ),
    (fit, {"formula": WITH_X, "weighting": "published"}, "no covariates", [{"weighting": "auto"}]),
    (
        fit,
        {"data": DATA[UNIT <= 20], "weighting": "published", "n_factors": 1},
        "matrix is singular",
        [{"weighting": "auto"}],
    ),
    (
        fit,
        {"data": FEW, "weighting": "efficient", "n_factors": 1},
        "no efficient weight",
        [{"weighting": "auto"}, {"weighting": "onestep"}],
    ),
    (
        fit,
        {"data": datasets.simulate_panel(100, n_factors=2, seed=1)},
        "Prefer n_factors=1",
        [{"n_factors": 1}, RIDGE],
    ),
    (fit, {"data": EXACT, **RIDGE}, "Use method='qld'", [{"method": "qld"}]),
    (fit, {"effects": "none", **RIDGE}, "Leave out effects", [{"effects": None}]),
    (
        fit,
        {"effects": "none", "method": "twfe", "observed_factors": "trend"},
        "use n_factors=0",
        [{"method": None, "n_factors": 0}],
    ),
    (fit, {"effects": "none", "absorb": "region:time"}, "leave out effects", [{"effects": None}]),
    (
        fit,
        {"data": PAIRS, "formula": PLAIN, "absorb": "pair:time", **RIDGE},
        "fit the controls exactly",
        [{"method": "twfe"}, {"absorb": "half:time"}],
    ),
    (
        fit,
        {"absorb": "state:time", **RIDGE},
        "same state and period",
        [{"absorb": None}, {"absorb": "region:time"}],
    ),
    (
        fit,
        {"formula": "y ~ treat + C(many):C(time)", **RIDGE},
        "use absorb='many:time'",
        [{"formula": PLAIN, "absorb": "many:time"}],
    ),
    (
        fit,
        {"method": "cs", "effects": "none"},
        "Sant'Anna has unit",
        [{"effects": None}, {"method": None, "n_factors": 0}],
    ),
    (
        fit,
        {"formula": "y ~ treat - 1 | w1"},
        "Use effects='none'",
        [{"formula": "y ~ treat | w1", "effects": "none"}],
    ),
    (
        fit,
        {"observed_factors": pd.DataFrame({"one": 1.0}, range(1, 11))},
        "the redundant ones",
        [{"observed_factors": None}],
    ),
    (fit, {"cov_type": "cluster"}, "pass cluster=", [{"cov_type": None, "cluster": "many"}]),
    (
        fit,
        {"cov_type": "published", **RIDGE},
        "Use 'robust'",
        [{"cov_type": "robust"}, {"cov_type": "naive"}],
    ),
    (
        in_two_rounds,
        {"method": "pca", "n_factors": 2},
        "did not converge",
        [{"n_factors": 0}, {"n_factors": None} | RIDGE],
    ),
    (
        fit,
        {"then": lambda res: res.model.fititer(None)},
        "weighting='efficient'",
        [{"then": lambda res: res.model.fit(weighting="efficient")}],
    ),
    (fit, member("test_pretrends"), "see by='drift'", [member("test_pretrends", "drift")]),
    (
        fit,
        {
            "then": lambda res: (
                res.aggregate(placebos="forecast").transform(lambda b: b).smoothest_path()
            )
        },
        "Use placebos='fitted'",
        [{"then": lambda res: res.aggregate().smoothest_path()}],
    ),
    (
        fit,
        member("aggregate", placebos="forecast", horizon=8),
        "Pass a shorter horizon=",
        [member("aggregate", placebos="forecast", horizon=2)],
    ),
    (
        fit,
        member("aggregate", window=(1, 2)),
        "pass binned=False",
        [member("aggregate", window=(1, 2), binned=False)],
    ),
    (
        fit,
        member("aggregate", "overall", window=(-3, -1)),
        "only placebos",
        [member("aggregate", window=(-3, -1), binned=False)],
    ),
    (
        fit,
        {"data": HOLED, **KEEP} | member("aggregate", window=(-5, 4), balanced=True),
        "No",
        [member("aggregate", window=(-1, 1), balanced=True), member("aggregate", window=(-5, 4))],
    ),
    (fit, member("bounds", 1, periods=8), "pass fewer periods", [member("bounds", 1, periods=2)]),
    (
        fit,
        {"formula": "y ~ treat + x", "averages": "covariates", **CCE} | member("control_weights"),
        "averages='all'",
        [{"averages": "all"}],
    ),
    (
        fit,
        {"formula": PLAIN, "data": states(1, 8).query("time > 8"), "method": "twfe"}
        | member("test_permutation", "ratio"),
        "statistic='effect'",
        [member("test_permutation", "effect")],
    ),
    (
        fit,
        {"formula": PLAIN, "method": "twfe"} | member("test_twfe"),
        "fit method='qld'",
        [member("test_pretrends"), {"method": "qld", "formula": INSTRUMENTED}],
    ),
    (
        fit,
        {"data": DATA.assign(treat=SINCE > 0)} | member("test_anticipation"),
        "Try anticipation=1",
        [{"anticipation": 1}],
    ),
    (
        fit,
        {"data": DATA.assign(kind=[frozenset([k]) for k in UNIT % 2])} | saved_with_a_pickle(False),
        "allow_pickle=True",
        [saved_with_a_pickle(True)],
    ),
    (proxy, member("aggregate"), "fit it with window", [{"window": (-2, 2)}]),
    (proxy, member("test_pretrends"), "Fit it with window", [{"window": (-2, 2)}]),
    (proxy, {"data": ADOPTION, "window": "max"}, "Pass impute='stag'", [{"impute": "stag"}]),
    (
        proxy,
        {"data": POLICY.assign(policy=2 * POLICY["policy"]), "impute": "stag"},
        "use impute='nuchange'",
        [{"impute": "nuchange", "window": (-2, 2)}],
    ),
    (
        proxy,
        {"formula": "y ~ policy | C(kind)", "data": POLICY.assign(kind=POLICY["id"] % 3)},
        "use absorb=",
        [{"formula": "y ~ policy", "absorb": "kind:time"}],
    ),
    (
        proxy,
        {
            "formula": "y ~ policy | proxy",
            "data": POLICY.assign(kind=POLICY["id"] % 2),
            "cluster": "kind",
            "leads": [1, 2, 3],
            "weighting": "efficient",
        },
        "Use weighting='auto'",
        [{"weighting": "auto"}],
    ),
    (
        proxy,
        {"data": POLICY.query("time != 10"), "window": (-2, 2)},
        "hold_policy='gaps'",
        [{"hold_policy": "gaps"}],
    ),
    (
        proxy,
        {"data": POLICY.assign(y=POLICY["y"].mask(POLICY.index == 3)), "missing": "raise"},
        "pass missing='drop'",
        [{"missing": "drop"}],
    ),
    (
        proxy,
        {
            "data": ADOPTION[(ADOPTION["time"] - ADOPTION["id"] % 11).between(0, 8)],
            "window": (-4, 4),
        },
        "hold_policy=True",
        [{"hold_policy": True}, {"window": (-2, 2)}],
    ),
    (
        proxy,
        {"window": (-3, 2), "trend": 2, "normalize": -2},
        "leave out normalize",
        [{"normalize": None}],
    ),
    (
        proxy,
        {"formula": "y ~ policy | proxy", "window": (-3, 2), "leads_of": "level"},
        "Leave out leads_of",
        [{"leads_of": None}],
    ),
    (
        proxy,
        {
            "data": POLICY.assign(kind=POLICY["id"] % 2),
            "cluster": "kind",
            "window": (-5, 2),
            "trend": 5,
            "trend_method": "gmm",
        },
        "trend_method='ols'",
        [{"trend_method": "ols"}],
    ),
    (
        proxy,
        {"window": (-4, 2), "trend": 3} | member("bounds", 1),
        "Pass periods=4",
        [member("bounds", 1, periods=4)],
    ),
]


@functools.cache
def provoked(number):
    """The warnings of a case, and all that it says."""
    function, call, *_ = CASES[number]
    warned, message = [], Notice.message

    def recorded(notice):
        warned.append(notice)
        return message.fget(notice)

    with quiet(), mock.patch.object(Notice, "message", property(recorded)):
        try:
            said = str(function(**call))
        except (InputError, EstimationError) as error:
            said = str(error)
    return warned, " ".join(" ".join([said, *(notice.message for notice in warned)]).split())


@pytest.mark.smoke
@pytest.mark.parametrize("number", range(len(CASES)), ids=[case[2] for case in CASES])
def test_the_advice_works(number):
    function, call, words, changes = CASES[number]
    warned, said = provoked(number)
    assert words in said
    for change in changes:
        with quiet():
            result = function(**{k: v for k, v in (call | change).items() if v is not None})
        assert not getattr(result, "reason", "")
    assert not [notice for notice in warned if re.search(r"res\.|\(\)|\w=|'\|'", notice.finding)]


SUGGESTS = re.compile(
    r"\b(pass|use|try|prefer|fit it|leave out|see)\b[^.]*\b[a-z_]+=", re.IGNORECASE
)


def suggestions():
    """The fixed parts of each message in the source that suggests an option."""
    for path in Path(factorimpute.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {
            part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values
        }
        for node in nodes:
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            texts = [
                p.value for p in parts if isinstance(p, ast.Constant) and isinstance(p.value, str)
            ]
            if node not in skipped and SUGGESTS.search("".join(texts)):
                yield texts


def test_no_suggestion_lacks_a_case():
    said = " ".join(provoked(number)[1] for number in range(len(CASES)))
    assert not [texts for texts in suggestions() if not all(t.strip() in said for t in texts)]
