"""Tables say what was estimated, and other libraries are used as their manuals say."""

import pytest
from joblib import parallel_config
from scipy import stats

from factorimpute import InputError, compare, datasets
from factorimpute.panel import limits
from factorimpute.report.tables import latex
from factorimpute.tools import parallel

from ..plain import fimp

DATA = datasets.simulate_panel(24, 26, seed=2)


@pytest.fixture(scope="module")
def small():
    return fimp("y ~ treat", DATA, method="twfe")


def test_each_column_has_its_own_decimals_and_says_what_it_is(small):
    large = fimp("I(1e5 * y) ~ treat", DATA, method="twfe")
    rows = {
        row[0]: row[1:] for row in compare(small, large, large, kind="overall").parts[0].rows[::-1]
    }
    assert rows["ATT"][:2] == [f"{small.att:.4f}", f"{large.att:.2f}"]
    assert rows["Method"][0] == "TWFE imputation"
    assert rows["Covariance"][0] == "cluster-robust"


def test_a_long_table_goes_on_over_pages(small):
    table = compare(small, placebos="fitted")
    text = table.as_latex(caption="Wages", label="tab:wages")
    pages = text.split(r"\begin{table}")[1:]
    assert len(pages) > 1
    assert all(page.count(r"\\") <= 45 for page in pages)
    assert text.count(r"\label") == text.count("Notes:") == 1
    assert text.count("Event time") == len(small.aggregate(placebos="fitted").params)
    assert table.as_latex().count(r"\toprule") == len(pages)


def test_latex_gets_commands_for_what_it_cannot_read():
    assert latex("λΩΑ µm² x₁") == r"$\lambda$$\Omega$A $\mu$m\textsuperscript{2} x\textsubscript{1}"


def test_a_joint_test_shows_its_denominator(small):
    test = small.test_pretrends()
    assert f"df {test.df} and {test.denominator_df:.1f}," in repr(test)
    ratio = test.statistic * test.denominator_df / (test.denominator_df + test.df - 1) / test.df
    assert test.pvalue == pytest.approx(stats.f.sf(ratio, test.df, test.denominator_df))


def test_use_t_says_where_the_pvalues_come_from(small):
    assert small.use_t
    name = small.params.index[0]
    assert small.t_test(name, use_t=small.use_t).pvalue == pytest.approx(small.pvalues[name])


@pytest.mark.parametrize("n_jobs", [None, -2])
def test_n_jobs_takes_the_values_of_joblib(n_jobs):
    with parallel_config("threading", n_jobs=2):
        assert parallel.run(list, 60, "", n_jobs, False) == list(range(60))


def test_too_long_a_panel_is_offered_its_recent_periods():
    with pytest.raises(InputError, match="Keep only the recent periods"):
        limits.check_periods(limits.PERIODS + 1, "day")
