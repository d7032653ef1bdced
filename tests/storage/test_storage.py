import io
import json
import pickle
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import (
    FactorImputationResults,
    InputError,
    ProxyResults,
    compare,
    datasets,
    proxy_event_study,
)

from ..forms import CLEAN, PERIODS, UNITS, relabel, run
from ..helpers import every_model, fit_model, quiet, reopened
from ..plain import fimp
from . import cell_fits, learned_fits, thin_fits

FIXTURES = Path(__file__).parents[1] / "fixtures"
TESTS = ["test_twfe", "test_pretrends", "test_anticipation", "test_common_factors", "jtest"]


def assert_whole(loaded, fit):
    assert str(loaded.summary()) == str(fit.summary())
    for kind in ("overall", "event", "cohort", "time", "cohort_time"):
        pd.testing.assert_frame_equal(
            loaded.aggregate(kind).to_frame(), fit.aggregate(kind).to_frame()
        )
    pd.testing.assert_frame_equal(loaded.counterfactual(), fit.counterfactual())
    pd.testing.assert_frame_equal(loaded.dropped, fit.dropped)
    for name in TESTS:
        assert_allclose(tuple(getattr(loaded, name)()), tuple(getattr(fit, name)()))


def assert_pinned(found, expected, tolerance):
    for key, values in found.items():
        assert_allclose(values, expected[key], rtol=tolerance, atol=tolerance / 1000, err_msg=key)


@every_model
@pytest.mark.many_cases
def test_round_trip(model, data):
    fit = fit_model(model, data.iloc[1:], cluster="state", weights="size")
    assert_whole(reopened(fit), fit)


@pytest.mark.parametrize("periods", PERIODS)
@pytest.mark.many_cases
def test_labels_survive(periods):
    fit = run(relabel(CLEAN, periods).assign(id=UNITS["strings"](CLEAN["id"])))
    loaded = reopened(fit)
    assert list(loaded.counterfactual().index) == list(fit.counterfactual().index)
    assert list(loaded.params.index) == list(fit.params.index)


def test_bootstrap_and_subgroups_survive(fit, tmp_path):
    boot = fit.bootstrap(draws=30, progress=False)
    expected = boot.aggregate("overall", by="size").to_frame()
    boot.save(tmp_path / "fit")
    loaded = FactorImputationResults.load(tmp_path / "fit")
    assert_whole(loaded, boot)
    pd.testing.assert_frame_equal(loaded.aggregate("overall", by="size").to_frame(), expected)
    with pytest.raises(InputError, match="Series indexed by unit"):
        loaded.aggregate("overall", by="state")


def test_pickle_leaves_out_unused_columns(data):
    fit = fit_model("qld covariate", data.assign(private="SECRET"))
    fit.summary()
    assert b"SECRET" not in pickle.dumps(fit)
    assert_whole(pickle.loads(pickle.dumps(fit)), fit)


def test_proxy_round_trip():
    fit = proxy_event_study(
        "y ~ policy | proxy", datasets.simulate_proxy(seed=0), window=(-3, 2), leads=[2, 3]
    )
    loaded = reopened(fit)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.dropped, fit.dropped)


@pytest.mark.parametrize("name", ["qld", "cce", "proxy"])
def test_format_1_still_opens(name):
    """These files were written once, from simulated data. Never write them again."""
    expected = json.loads((FIXTURES / "format1.json").read_text())[name]
    loaded = (ProxyResults if name == "proxy" else FactorImputationResults).load(
        FIXTURES / f"format1-{name}.zip"
    )
    assert_allclose(loaded.aggregate().params, expected.pop("params"), rtol=1e-12, atol=1e-14)
    assert_allclose(loaded.aggregate().bse, expected.pop("bse"), rtol=1e-12)
    assert len(loaded.dropped) == expected.pop("dropped")
    for test, statistic in expected.items():
        assert getattr(loaded, test)().statistic == pytest.approx(statistic)
    assert "Event study" in str(loaded.summary())


def test_files_that_cannot_be_read(fit, tmp_path):
    (tmp_path / "text").write_text("id,time")
    with pytest.raises(InputError, match="not a file written by save"):
        fit.load(tmp_path / "text")
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("results.json", json.dumps({"format": 99, "written_by": "9.0"}))
    with pytest.raises(InputError, match="format 99.*upgrade"):
        fit.load(tmp_path / "newer")
    with pytest.raises(InputError, match="use ProxyResults.load"):
        fit.load(FIXTURES / "format1-proxy.zip")
    with pytest.raises(InputError, match="need the data"):
        fit.save(tmp_path / "fit", remove_data=True)


@pytest.mark.parametrize("name", ["own-stage", "pandas21-years", "pandas21-hours"])
def test_format_1_with_pickles_or_from_pandas_2(name):
    expected = json.loads((FIXTURES / "format1-more.json").read_text())[name]
    loaded = FactorImputationResults.load(FIXTURES / f"format1-{name}.zip", allow_pickle=True)
    assert_allclose(loaded.aggregate().params, expected["params"], rtol=1e-12, atol=1e-14)
    assert_allclose(loaded.aggregate().bse, expected["bse"], rtol=1e-12)
    assert [str(period) for period in loaded.factors.index] == expected["periods"]
    assert loaded.test_anticipation().statistic == pytest.approx(expected["test_anticipation"])
    if "by" in expected:
        assert_allclose(loaded.aggregate("overall", by="q").params, expected["by"])


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    fit.save(tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.bootstrap(draws=5, progress=False).save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_damage_is_refused_or_harmless(fit):
    fit.save(file := io.BytesIO())
    raw, refused = file.getvalue(), 0
    for at in range(0, len(raw), 197):
        try:
            assert (
                fit.load(io.BytesIO(raw[:at] + bytes([raw[at] ^ 85]) + raw[at + 1 :])).att
                == fit.att
            )
        except InputError:
            refused += 1
    assert refused > 100


def test_only_the_users_classes_are_pickled(data):
    def saved(labels):
        fit = fimp("y ~ treat | w1 + w2", data.assign(kind=labels), n_factors=1)
        expected = fit.aggregate("overall", by="kind").to_frame()
        fit.save(file := io.BytesIO())
        pd.testing.assert_frame_equal(
            fit.load(file, allow_pickle=True).aggregate("overall", by="kind").to_frame(), expected
        )
        return file, [name for name in zipfile.ZipFile(file).namelist() if "pickle" in name]

    backwards = pd.Categorical(data["size"], categories=[3, 2, 1], ordered=True)
    for labels in (pd.qcut(data["w1"], 3), backwards):
        file, pickles = saved(labels)
        assert pickles == []
        FactorImputationResults.load(file)
    file, pickles = saved(data["size"].map({k: frozenset([k]) for k in (1, 2, 3)}))
    assert len(pickles) == 1
    with pytest.raises(InputError, match="allow_pickle=True"):
        FactorImputationResults.load(file)


@pytest.mark.parametrize("name", ["ridge", "gaps", "few", "pieces", "proxy"])
def test_format_2_still_opens(name):
    """These files were written once, from simulated data. Never write them again."""
    expected = json.loads((FIXTURES / "format2.json").read_text())[name]
    kind = ProxyResults if name == "proxy" else FactorImputationResults
    loaded = kind.load(FIXTURES / f"format2-{name}.zip", allow_pickle=False)
    assert_allclose(loaded.aggregate().params, expected["params"], rtol=1e-9, atol=1e-12)
    assert_allclose(loaded.aggregate().bse, expected["bse"], rtol=1e-7)
    every = {} if name == "proxy" else {"window": (-99, -1)}
    if name != "gaps":  # With its exits, the test took some placebos for zero by construction.
        statistic = loaded.test_pretrends(**every).statistic
        assert statistic == pytest.approx(expected["test_pretrends"])
    assert "Event study" in str(loaded.summary())


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", thin_fits.NAMES)
def test_thin_fits_keep_their_errors(version, name):
    """These files were written once, from simulated data. Never write them again."""
    expected = json.loads((FIXTURES / f"format{version}-thin.json").read_text())[name]
    loaded = FactorImputationResults.load(FIXTURES / f"format{version}-thin-{name}.zip")
    pinned = thin_fits.pinned(loaded)
    if name == "spell":  # Its test took one placebo for zero by construction, which it is not.
        del pinned["pretrends"]
    assert_pinned(pinned, expected, 1e-7)
    assert_pinned(thin_fits.standard(reopened(loaded)), expected, 1e-7)


def test_ridge_with_gaps_keeps_its_counterfactual():
    """This file was written once, before the loading gap was pooled. Never write it again."""
    expected = json.loads((FIXTURES / "format2-ridge-gaps.json").read_text())
    loaded = FactorImputationResults.load(FIXTURES / "format2-ridge-gaps.zip")
    assert_allclose(loaded.counterfactual()["imputed"], expected["imputed"], atol=1e-8)
    for fit in (loaded, reopened(loaded)):
        event = fit.aggregate("event")
        assert_allclose([*event.params, *event.bse, *event.df], expected["event"], rtol=1e-7)


@pytest.mark.parametrize("name", cell_fits.NAMES)
def test_format_4_still_opens(name):
    """These files were written once, from simulated data. Never write them again."""
    expected = json.loads((FIXTURES / "format4.json").read_text())[name]
    loaded = FactorImputationResults.load(FIXTURES / f"format4-{name}.zip", allow_pickle=False)
    assert_pinned(cell_fits.pinned(loaded), expected, 1e-7)
    assert_pinned(thin_fits.standard(reopened(loaded)), expected, 1e-7)


@pytest.mark.parametrize(
    ("version", "name"),
    [(4, name) for name in learned_fits.NAMES]
    + [(5, name) for name in learned_fits.NAMES + learned_fits.LATER],
)
def test_what_was_learned_stays(version, name):
    """Format 4's files come from the commit fe2fa8a."""
    expected = json.loads((FIXTURES / f"format{version}-learned.json").read_text())[name]
    loaded = FactorImputationResults.load(FIXTURES / f"format{version}-{name}.zip")
    assert_pinned(thin_fits.pinned(loaded), expected, 1e-6)
    assert_pinned(thin_fits.standard(reopened(loaded)), expected, 1e-6)


@pytest.mark.parametrize("name", learned_fits.BANDED)
def test_estimators_that_have_changed_since(name):
    expected = json.loads((FIXTURES / "format5-banded.json").read_text())[name]
    loaded = FactorImputationResults.load(FIXTURES / f"format5-{name}.zip")
    assert_pinned(thin_fits.pinned(loaded) | thin_fits.placebos(loaded), expected, 1e-6)
    again = reopened(loaded)
    assert_pinned(thin_fits.standard(again) | thin_fits.placebos(again), expected, 1e-6)


@pytest.mark.parametrize("name", ["ridge-gaps", "terms", "sales", "jackknife", "survey"])
def test_format_6_still_opens(name):
    """These files were written once, from simulated data. Never write them again."""
    expected = json.loads((FIXTURES / "format6.json").read_text())[name]
    loaded = FactorImputationResults.load(FIXTURES / f"format6-{name}.zip")
    assert_pinned(thin_fits.standard(loaded), expected, 1e-12)


@pytest.mark.parametrize("name", [path.name for path in sorted(FIXTURES.glob("*.zip"))])
def test_every_file_gives_its_summary_and_tests(name):
    if "proxy" in name:
        assert "Event study" in str(ProxyResults.load(FIXTURES / name).summary())
        return
    pickled = name in ("format1-own-stage.zip", "format1-pandas21-years.zip")
    loaded = FactorImputationResults.load(FIXTURES / name, allow_pickle=pickled)
    with quiet():
        assert f"{loaded.att:.4f}" in str(loaded.summary())
        assert all(getattr(loaded, test)().verdict for test in TESTS)


@pytest.mark.parametrize(
    ("name", "facts"),
    [("gaps", ["all untreated cells", "kept"]), ("last", ["all untreated cells", "dropped"])],
)
def test_facts_are_read_from_the_text_of_older_files(name, facts):
    loaded = FactorImputationResults.load(FIXTURES / f"format4-{name}.zip")
    shown = loaded.aggregate().context.facts
    assert [shown["Controls"], shown["Units with gaps"]] == facts
    assert loaded._fitted.log.options.control == {"gaps": "notyet", "last": "last"}[name]
    assert "res.dropped" in str(compare([loaded]))
    assert "res.dropped" not in compare([loaded]).as_latex()


def test_an_option_from_a_later_release_is_named(fit):
    saved, later = io.BytesIO(), io.BytesIO()
    fit.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(later, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(
                name,
                content.replace(b'"cov_type", "n_factors"', b'"cov_type", "novelty"')
                if "json" in name
                else content,
            )
    with pytest.raises(InputError, match="'novelty'.*upgrade"):
        FactorImputationResults.load(later)
