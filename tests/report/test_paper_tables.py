"""Tables that go into a paper as they are."""

import re

import numpy as np
import pytest

from factorimpute import InputError, compare, datasets

from ..helpers import counts, quiet, reopened
from ..plain import fimp

DATA = datasets.simulate_panel(60, slope=0.5, seed=0).drop(index=5)
DATA = DATA.assign(size=1 + DATA["id"] % 3 + DATA["time"], id="St. " + DATA["id"].astype(str))


@pytest.fixture(scope="module")
def fits():
    with quiet():
        return [fimp("y ~ treat + x", DATA, method="twfe", weights=w) for w in (None, "size")]


def rows(table):
    return {name: values for name, *values in table.parts[0].rows}


def test_the_sample_rows_count_what_was_used(fits):
    used = DATA[DATA["id"] != "St. 1"]
    untreated, shown = used[used["treat"] == 0], rows(compare(fits[0], reopened(fits[1])))
    assert shown["Observations"] == ["590"] * 2
    assert shown["Treated units"] == [str(used["id"][used["treat"] == 1].nunique())] * 2
    means = [np.average(untreated["y"], weights=w) for w in (None, untreated["size"])]
    assert [*map(float, shown["Mean untreated outcome"])] == pytest.approx(means, rel=1e-3)


def test_few_degrees_of_freedom_stand_beside_the_standard_error(fits):
    effects = fits[0].aggregate("cohort")
    below = [row[1] for row in compare(effects).parts[0].rows[1 : 2 * len(effects) : 2]]
    assert (effects.df < 30).all()
    assert below == [f"({s:.4f}) [{d:.1f}]" for s, d in zip(effects.bse, effects.df, strict=True)]


def test_labels_rename_rows_and_variables_and_leave_rows_out(fits):
    labels = {"ATT": "Policy", "y": "Wages", "x": "Prices", "Controls": None, "Event time 0": None}
    shown = rows(compare(fits, labels=labels))
    assert (shown["Outcome"], shown["Covariates"]) == (["Wages"] * 2, ["Prices"] * 2)
    assert shown["Policy"] == rows(compare(fits))["ATT"]
    assert not shown.keys() & {"ATT", "Controls", "Event time 0"}
    with pytest.raises(InputError, match="Did you mean 'Observations'"):
        compare(fits, labels={"Observation": "N"})
    with pytest.raises(InputError, match="labels must be a dict"):
        compare(fits, labels=["a", "b"])


def test_latex_has_a_caption_and_short_notes_without_ids(fits):
    table = compare(fits, stars=True)
    text = table.as_latex(caption=r"Wages, in \%", label="tab:wages")
    assert text.startswith("\\begin{table}[htbp]\n\\caption{Wages, in \\%}\n\\label{tab:wages}\n")
    assert "St. 1" in " ".join(table.notes)
    assert "St." not in text
    assert re.search(r"Dropped 1 incomplete unit, [\d.]+\\% of all\. ", text)
    assert "Notes" not in table.as_latex(notes=False)
    assert "Mine." in table.as_latex(notes="Mine.")
    with quiet():
        assert "St." not in fits[0].summary().as_latex(caption="$y_t$")
    for options in (
        {"label": "a"},
        {"caption": "5% level"},
        {"notes": None},
        {"notes": "95% level"},
        {"caption": "log_y"},
    ):
        with pytest.raises(InputError):
            table.as_latex(**options)


def test_the_mean_over_units_counts_each_unit_once(fits):
    effects = fits[0].counterfactual().query("event_time >= 0")["effect"]
    mean = fits[0].aggregate("overall", weights="units")
    assert mean.params.item() == pytest.approx(effects.groupby("id").mean().mean())
    cells = (
        DATA.assign(effect=fits[1].resid * DATA["size"]).query("treat == 1").dropna(subset="effect")
    )
    sums = cells.groupby("id")[["effect", "size"]].sum()
    weighted = fits[1].aggregate("overall", weights="units").params.item()
    assert weighted == pytest.approx((sums["effect"] / sums["size"]).mean())
    with quiet():
        one = fimp("y ~ treat", datasets.simulate_panel(200, cohorts=[6], seed=0), method="twfe")
    assert one.aggregate("overall", weights="units").bse.item() == pytest.approx(
        one.att_se, rel=0.01
    )
    with pytest.raises(InputError, match="is for aggregate..overall"):
        fits[0].aggregate("event", weights="units")


def test_a_note_keeps_its_finding(reference):
    with quiet():
        fit = fimp("murder ~ shalll", reference("right_to_carry"), unit="state", method="ridge")
    text = compare(fit, kind="overall").as_latex()
    assert re.search(r"imputed so in \d+ of the 393 treated cells", text)


@pytest.mark.parametrize("outcome", ["size", "visits_2020"])
@pytest.mark.parametrize("label", ["Visits", "No. Visits (count)"])
def test_labels_reach_the_notes_but_leave_plain_words(outcome, label):
    data = (
        counts(mean=200).assign(twice=lambda frame: 2 * frame["x"]).rename(columns={"y": outcome})
    )
    with quiet():
        fits = [
            fimp(f"{outcome} ~ treat + {x}", data, method="twfe") for x in ("x + twice", "twice")
        ]
    text = compare(fits, kind="overall", labels={outcome: label, "twice": "Prices"}).as_latex()
    percent = compare(fits, kind="overall", scale="percent", labels={outcome: label})
    assert f"of the mean imputed {label}," in percent.as_latex()
    assert "Left out Prices from the covariates" in text


@pytest.mark.parametrize("name", ["Secret :) ", "Secret (old ", "Secret (a) "])
def test_an_id_with_a_bracket_stays_out_of_the_notes(name):
    data = DATA.assign(id=DATA["id"].str.replace("St. ", name)).drop(index=15)
    with quiet():
        text = compare(fimp("y ~ treat", data, method="twfe")).as_latex()
    assert re.search(r"Dropped 2 incomplete units, [\d.]+\\% of all\.", text)
    assert "Secret" not in text
