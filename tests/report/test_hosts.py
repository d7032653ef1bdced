"""Tables and plots keep the conventions of CSV, statsmodels and matplotlib."""

import csv
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from statsmodels.iolib.table import SimpleTable

from factorimpute import InputError, compare, datasets, proxy_event_study
from factorimpute.report import canvas

from ..plain import fimp

DATA = datasets.simulate_panel(1000, seed=0)
PLACES = ['Washington, "DC"', "=1+1", "+a", "-b", "@c", "two\nlines", "<b>"]
DATA["place"] = np.array(PLACES)[DATA["id"] % len(PLACES)]
FORMATS = ["as_text", "as_html", "as_latex", "as_csv"]


@pytest.fixture(scope="module")
def small():
    return fimp("y ~ treat", DATA.assign(y=-DATA["y"]), method="twfe")


@pytest.fixture(scope="module")
def large():
    return fimp("y ~ treat", DATA[DATA["time"] > 2].assign(y=lambda d: 5 * d["y"]), method="twfe")


@pytest.fixture(params=["fit", "effects", "comparison", "proxy"])
def summary(request, small):
    return {
        "fit": small.summary,
        "effects": small.aggregate("event").summary,
        "comparison": lambda: compare(small, small),
        "proxy": lambda: proxy_event_study("y ~ treat", DATA).summary(),
    }[request.param]()


def rows(table):
    return list(csv.reader(io.StringIO(table.as_csv())))


def test_csv_keeps_labels_as_text_and_numbers_as_numbers(small):
    effects = small.aggregate("overall", by="place")
    for table in (effects.summary(), effects.summary().tables[0]):
        cells = {row[0].removesuffix(", ATT"): row[1] for row in rows(table) if row}
        for place, estimate in zip(
            effects.params.index.get_level_values(0), effects.params, strict=True
        ):
            assert estimate < 0
            assert float(cells["'" * (place[0] in "=+-@") + place]) == pytest.approx(
                estimate, abs=1e-4
            )
    assert any(len(row) == 2 and "1,000 units" in row[1] for row in rows(small.summary()))


def test_csv_of_a_comparison_has_a_column_for_each_fit(small):
    table = rows(compare(small, small, names=["=a", "b,\nc"], stars=True))
    assert table[0] == ["", "'=a", "b,\nc"]
    assert table[1][1] == f"{small.att:.4f}***"
    assert {len(row) for row in table if row} == {3}


def test_a_carriage_return_starts_no_row_of_csv(small):
    assert rows(compare(small, names=["a\r=b"]))[0] == ["", "a\n=b"]


def test_html_of_one_table_and_of_summary2_keeps_labels_as_text(small):
    summary = small.aggregate("overall", by="place").summary()
    summary.add_extra_txt(["<b> 5%"])
    for table in (summary.tables[0], summary.as_summary2()):
        assert "&lt;b&gt;" in table.as_html()
        assert "<b>" not in table.as_html()
    assert r"5\%" in summary.as_summary2().as_latex()


def test_every_format_shows_added_notes_after_the_fits_own(summary):
    before = summary.notes
    summary.add_extra_txt(["My own note"])
    assert summary.notes == [*before, "My own note"]
    assert all("My own note" in getattr(summary, form)() for form in FORMATS)
    summary.extra_txt = None
    assert not any("My own note" in getattr(summary, form)() for form in FORMATS)


def test_every_format_follows_edits_to_the_tables(summary, small):
    summary.tables[0].title = "Retitled"
    summary.tables.append(SimpleTable([[0.125]], ["Extra"], ["stub"], data_fmts=["%.2f"]))
    summary.add_table_params(small)
    for form in FORMATS:
        assert all(word in getattr(summary, form)() for word in ("Retitled", "Extra", "0.12"))
    summary.tables.pop(0)
    assert not any("Retitled" in getattr(summary, form)() for form in FORMATS)
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


def in_view(ax, effects):
    """Whether every interval is inside the axes, and above the strip of counts."""
    ends = [(t, end) for t, pair in effects.conf_int().iterrows() for end in pair]
    ax.get_xlim(), ax.get_ylim()
    x, y = (ax.transData - ax.transAxes).transform(ends).T
    return ((x > 0) & (x < 1) & (y > 0.16 / 1.16) & (y < 1)).all()


def overruns(ax):
    return sum(len(line.get_xdata()) for line in ax.lines if line.get_marker() in ("^", "v"))


def labels(ax):
    return dict(zip(ax.get_xticks(), (t.get_text() for t in ax.get_xticklabels()), strict=True))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("scale", ["linear", "symlog"])
@pytest.mark.parametrize("layout", ["shared", "same", "twin"])
def test_a_second_plot_keeps_the_first_in_view(small, large, layout, scale, order):
    first, second = Figure().subplots(1, 2, sharex=True, sharey=True)
    second = {"shared": lambda: second, "same": lambda: first, "twin": first.twinx}[layout]()
    first.set_yscale(scale)
    pairs = list(zip((first, second), (small.aggregate(), large.aggregate())[::order], strict=True))
    for ax, effects in pairs:
        effects.plot(ax)
    assert all(in_view(ax, effects) and not overruns(ax) for ax, effects in pairs)
    counts = [t for t in {*first.texts, *second.texts} if t.get_visible()]
    assert bool(counts) == (layout == "shared")
    pickle.dumps(first.figure)


def test_the_users_own_curve_stays_in_view(small):
    ax = Figure().subplots()
    ax.plot([-20, 20], [-100, 100])
    small.aggregate().plot(ax)
    assert ax.get_xlim()[0] <= -20 < 20 <= ax.get_xlim()[1]
    assert ax.get_ylim()[0] <= -100 < 100 <= ax.get_ylim()[1]


def test_a_log_scale_shows_the_outcomes():
    ax = Figure().subplots()
    ax.set_yscale("log")
    fimp("y ~ treat", DATA.assign(y=np.exp(DATA["y"] / 3)), method="twfe").plot_outcomes(ax)
    observed = ax.lines[0].get_ydata()
    assert 0 < ax.get_ylim()[0] < observed.min() < observed.max() < ax.get_ylim()[1]


@pytest.mark.parametrize("before", [True, False])
def test_fixed_limits_stay_and_hide_nothing_within_them(large, before):
    ax, effects = Figure().subplots(), large.aggregate()
    if before:
        ax.set(xlim=(-2, 3), ylim=(0, 4))
    effects.plot(ax)
    if before:
        band = effects.conf_int(uniform=True)
        assert overruns(ax) == (band[0] < 0).sum() + (band[1] > 4).sum() > 0
    else:
        ax.set(xlim=(-2, 3), ylim=(0, 4))
    assert (ax.get_xlim(), ax.get_ylim()) == ((-2, 3), (0, 4))
    np.testing.assert_allclose(ax.lines[0].get_clip_box().bounds, ax.bbox.bounds)


@pytest.mark.parametrize("change", [{"yscale": "symlog"}, {"ylim": (None, 1000)}])
def test_the_strip_hides_nothing_after_a_later_change(large, change):
    ax = large.aggregate().plot(Figure().subplots())
    ax.set(**change)
    ax.figure.savefig(io.BytesIO(), dpi="figure")
    np.testing.assert_allclose(ax.lines[0].get_clip_box().bounds, ax.bbox.bounds)


def test_a_shared_axis_never_puts_one_plots_labels_on_another(small, large):
    top, bottom = Figure().subplots(2, sharex=True)
    later = fimp("y ~ treat", DATA.assign(time=DATA["time"] + 2000), method="twfe")
    for ax, fit in ((top, small), (bottom, later)):
        fit.aggregate("cohort").plot(ax)
    for ax, fit in ((top, small), (bottom, later)):
        assert list(labels(ax).values()) == [str(g) for g in fit.aggregate("cohort").params.index]
    with pytest.raises(InputError, match="already show"):
        later.aggregate("cohort").plot(top)


def test_a_band_over_many_periods_does_not_set_the_axis():
    unit, time = np.divmod(np.arange(20 * 120), 120)
    noise = np.random.default_rng(0).normal(size=len(unit))
    data = pd.DataFrame({"id": unit, "time": time, "y": noise, "treat": (unit < 4) & (time >= 100)})
    effects = fimp("y ~ treat", data, method="twfe").aggregate()
    ax, ends = effects.plot(Figure().subplots()), effects.conf_int().to_numpy()
    assert np.ptp(ax.get_ylim()) <= 1.1 * 1.16 * np.ptp(ends) + 1e-9
    assert "Runs off the axis" in ax.get_legend_handles_labels()[1]


def test_the_marks_follow_later_limits(large):
    ax = Figure().subplots()
    ax.set_ylim(0, 4)
    large.aggregate().plot(ax).set_ylim(-100, 100)
    assert not overruns(ax)


def test_ticks_name_zero_and_the_bins_without_crowding():
    ax, x = Figure().subplots(), np.arange(-41, 38)
    canvas.ticks(ax, x, ["≤−41", *map(str, x[1:-1]), "≥37"])
    assert {"≤−41", "0", "≥37"} < set(labels(ax).values())
    assert np.diff(ax.get_xticks()).min() >= 10


@pytest.mark.parametrize("n_periods", range(3, 40))
def test_there_are_no_more_ticks_than_fit(n_periods):
    ax, x = Figure(figsize=(3.5, 3)).subplots(), np.arange(n_periods)
    canvas.ticks(ax, x, [str(1990 + t) for t in x])
    assert 2 <= len(ax.get_xticks()) <= 5


def test_a_long_line_has_no_markers():
    assert canvas.style(1, 730)["marker"] == ""
    assert canvas.style(1, 12) == canvas.style(1)


def test_panels_that_share_an_axis_leave_room_for_one_strip(small):
    effects = small.aggregate()
    limits = [effects.plot(ax=ax).get_ylim() for ax in Figure().subplots(1, 4, sharey=True)]
    assert limits[-1] == pytest.approx(limits[0], rel=0.05)


def test_event_times_that_skip_the_round_ones_still_have_ticks():
    ax, weekly = Figure().subplots(), np.arange(-203, 200, 7)
    canvas.ticks(ax, weekly, [*map(str, weekly)])
    assert len(ax.get_xticks()) >= 5
