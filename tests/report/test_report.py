import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from maketables import ETable
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from factorimpute import InputError, compare, datasets, proxy_event_study

from ..helpers import every_method, fit_model
from ..plain import fimp

ODD = r"_a<b> & 5% $\x_{1}$ #[~^]"


@pytest.fixture
def odd(data):
    frame = data.rename(columns={"y": ODD, "x": "[x]"}).assign(
        kind=np.where(data["id"] % 2, ODD, "*")
    )
    frame["time"] = "$t_" + frame["time"].astype(str) + "%"
    return fimp(f"Q({ODD!r}) ~ treat + Q('[x]') | w1 + w2", frame, n_factors=1)


def odd_tables(odd):
    proxy = proxy_event_study("y ~ policy | proxy", datasets.simulate_proxy(seed=0), window=(-3, 2))
    return [
        odd.summary(),
        odd.aggregate("cohort_time").summary(),
        odd.aggregate("overall", by="kind").summary(),
        compare({ODD: odd, "[1]": proxy}),
        proxy.summary(),
    ]


def test_summary_shows_the_fit(fit):
    text = str(fit.summary())
    for part in (
        "never treated",
        "1 (given)",
        "Instrument strength",
        "Event study",
        "Covariate slopes",
        "No pre-trends",
    ):
        assert part in text
    assert f"{fit.att:.4f}" in text
    assert f"{fit.aggregate('overall').conf_int(0.1).iloc[0, 0]:.4f}" in str(fit.summary(alpha=0.1))
    assert f"{fit.att:.4f}" in fit.summary().as_csv()


def test_a_summary_calls_no_unit_never_treated_if_all_adopt():
    data = datasets.simulate_panel(60, cohorts=[5, 7, 9], never_treated=0, seed=0)
    text = " ".join(str(fimp("y ~ treat", data, method="twfe", control="notyet").summary()).split())
    n_last = data.query("first_treated == 9")["id"].nunique()
    assert f"60 units, {n_last} untreated throughout" in text
    assert "never treated" not in text


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_tiny_and_huge_effects_stay_readable(data, scale):
    fit = fit_model("qld", data.assign(y=data["y"] * scale))
    assert f"{fit.att:.3e}" in str(fit.summary())


def test_html_escapes_labels(odd):
    for table in odd_tables(odd)[:4]:
        assert "<b>" not in table._repr_html_()
    assert "_a&lt;b&gt; &amp; 5%" in odd.summary().as_html()


def test_latex_escapes_labels(odd):
    escaped = r"\_a\textless{}b\textgreater{} \& 5\% \$\textbackslash{}x\_\{1\}\$ \#{[}"
    assert escaped in odd.aggregate("overall", by="kind").summary().as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(odd, tmp_path):
    body = "".join(table.as_latex() for table in odd_tables(odd))
    source = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}" + body + r"\end{document}"
    )
    (tmp_path / "paper.tex").write_text(source)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]


def test_compare(data):
    fits = {name: fit_model(name, data) for name in ("qld", "cce", "twfe")}
    table = compare(fits, window=(-2, 1))
    line = next(line for line in str(table).splitlines() if line.startswith("ATT"))
    assert line.split()[1:] == [f"{fit.att:.4f}" for fit in fits.values()]
    assert "Event time >=2" in str(table)
    assert table.to_frame().loc[("cce", 0), "std_error"] == fits["cce"].aggregate().bse[0]
    assert "(2)" in compare(*fits.values(), kind="cohort").as_html()
    assert [t.get_text() for t in table.plot().get_legend().get_texts()] == list(fits)
    with pytest.raises(InputError, match="different name"):
        compare(list(fits.values()), names=["a", "a", "b"])
    with pytest.raises(InputError, match="results of fimp"):
        compare(data)


@pytest.mark.parametrize("kind", ["event", "overall", "cohort", "cohort_time"])
def test_other_table_makers(data, kind):
    effects = [fit_model(name, data).aggregate(kind) for name in ("qld", "twfe")]
    text, latex = summary_col(effects, stars=True).as_text(), ETable(effects).make(type="tex")
    for one in effects:
        assert f"{one.params.iloc[-1]:.4f}" in text
        assert f"({one.bse.iloc[-1]:.4f})" in text
        assert f"{one.params.iloc[-1]:.3f}" in latex
    assert effects[0].params.index.name != "Coefficient"


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_event_plot_draws_the_numbers(fit):
    path = fit.aggregate()
    ax = path.plot(pretrend=(-4, -1))
    assert_allclose(lines(ax)["Estimate"], path.params)
    assert_allclose(
        [segment[:, 1] for segment in ax.collections[0].get_segments()], path.conf_int()
    )
    assert_allclose(
        [(bar.get_y(), bar.get_y() + bar.get_height()) for bar in ax.patches],
        path.conf_int(uniform=True),
    )
    slope = np.polyfit(range(-4, 0), path.params.loc[-4:-1], 1)[0]
    assert_allclose(np.diff(lines(ax)["Pre-trend"]), slope)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Event time", "Effect on y")


def test_counterfactual_plot_draws_the_numbers(fit):
    observed, imputed = list(lines(fit.plot_counterfactual()).values())[:2]
    assert_allclose(observed - imputed, fit.aggregate().params, atol=1e-10)
    expected = fit.counterfactual().query("cohort == 6").groupby("time")["observed"].mean()
    assert_allclose(lines(fit.plot_counterfactual(cohort=6, demean=False))["Observed"], expected)
    with pytest.raises(InputError, match="Choose from 5, 6, 7"):
        fit.plot_counterfactual(cohort=4)


def test_sensitivity_matches_separate_fits(fit, data):
    for n_factors, row in fit.sensitivity().iterrows():
        other = fit_model("qld covariate", data, n_factors=n_factors)
        assert (row["estimate"], row["std_error"]) == pytest.approx((other.att, other.att_se))
    assert list(lines(fit.plot_sensitivity())["This fit"]) == [fit.att]


@every_method
def test_plots_take_and_return_axes(model, data):
    fit = fit_model(model, data)
    plots = [
        fit.aggregate(kind).plot for kind in ("overall", "event", "cohort", "time", "cohort_time")
    ]
    plots += [fit.plot_counterfactual, fit.plot_timing, fit.aggregate(by="size").plot]
    plots += [fit.plot_factors] * bool(fit.n_factors)
    for plot, ax in zip(plots, plt.subplots(9)[1], strict=False):
        assert plot(ax=ax) is ax
        assert ax.get_ylabel()


def test_odd_labels_stay_text_in_plots(odd):
    axes = [
        odd.aggregate("time").plot(),
        odd.plot_timing(),
        odd.aggregate(by="kind").plot(),
        odd.plot_factors(),
    ]
    for ax in axes:
        ax.figure.canvas.draw()  # Read as maths, the labels would fail to parse.
    assert axes[2].get_legend().get_texts()[-1].get_text().strip() == ODD.replace("$", r"\$")


def test_plots_without_matplotlib(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.aggregate().plot()
