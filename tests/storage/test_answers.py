"""A file serves its saved answers without fitting, and refits for any other question."""

import io
import json
import pickle
import warnings
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import FactorImputationResults, InferenceWarning, InputError, compare
from factorimpute.factors.registry import METHODS
from factorimpute.inference.thin.working_model import WorkingModel

from ..helpers import counts, fit_model, quiet, reopened
from ..plain import fimp
from ..released import OwnStage
from . import cell_fits, learned_fits, thin_fits

FIXTURES = Path(__file__).parents[1] / "fixtures"
FITS = {
    **dict.fromkeys(learned_fits.NAMES + learned_fits.LATER, learned_fits.learned_fit),
    **dict.fromkeys(thin_fits.NAMES, thin_fits.thin_fit),
    **dict.fromkeys(cell_fits.NAMES, cell_fits.cell_fit),
}
KINDS = ["overall", "event", "cohort", "time", "cohort_time"]


@contextmanager
def no_fitting():
    with pytest.MonkeyPatch.context() as patch:
        for stage in METHODS.values():
            patch.setattr(stage, "fit", None)
            patch.setattr(stage, "fit_masked", None)
        patch.setattr(WorkingModel, "of", None)
        yield


def saved_answers(fit):
    effects = [fit.aggregate(kind) for kind in KINDS]
    if fit.bootstrap_report is None:
        effects += [fit.aggregate("event", placebos=kind) for kind in ("forecast", "held_out")]
    frames = [part for e in effects for part in (e.to_frame(), e.cov_params(), e.df, e.n_units)]
    frames += [fit.params, fit.conf_int(), fit.cov_params(), fit.aggregate("event").to_frame(0.1)]
    texts = [fit.summary(), compare([fit]), fit.dropped, fit.n_factors, fit.n_units, *effects]
    return frames, [*map(str, texts), fit.bootstrap_report, fit.cov_type]


@pytest.mark.parametrize("name", FITS)
@pytest.mark.defaults
@pytest.mark.many_cases
def test_saved_answers_need_no_fit_and_the_refit_agrees(name):
    fit = FITS[name](name)
    with quiet():
        frames, texts = saved_answers(fit)
        fit.save(file := io.BytesIO())
        with no_fitting():
            loaded = reopened(FactorImputationResults.load(file))
            found, printed = saved_answers(loaded)
    assert printed == texts
    for one, other in zip(found, frames, strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(one), pd.DataFrame(other), rtol=1e-9, atol=1e-13)
    with warnings.catch_warnings():
        warnings.simplefilter("error", InferenceWarning)
        window = loaded.aggregate("event", window=(-2, 1)).to_frame()
        pd.testing.assert_frame_equal(loaded.counterfactual(), fit.counterfactual())
    pd.testing.assert_frame_equal(window, fit.aggregate("event", window=(-2, 1)).to_frame())
    assert str(loaded.summary(0.1)) == str(fit.summary(0.1))


def test_a_file_names_nothing_internal():
    learned_fits.learned_fit("terms").save(file := io.BytesIO())
    document = zipfile.ZipFile(file).read("results.json").decode()
    assert json.loads(document)["format"] == 6
    for name in ("blocks", "masked", "notyet", "relative_weights", "first_stage", "bread", "link"):
        assert f'"{name}"' not in document


def test_percentages_of_sales_are_saved():
    with quiet():
        fit = fimp("y ~ treat", counts(), method="twfe", effects="multiplicative")
    fit.save(file := io.BytesIO())
    with no_fitting():
        loaded = fit.load(file)
        for scale in ("percent", "total"):
            found, expected = (own.aggregate("overall", scale=scale) for own in (loaded, fit))
            assert str(found) == str(expected)
            assert_allclose(
                found.t_test("Total = 3" if scale == "total" else "ATT = 3").tvalue,
                expected.t_test("Total = 3" if scale == "total" else "ATT = 3").tvalue,
            )


def test_a_refit_that_differs_says_so_every_time(data, monkeypatch):
    fit = fit_model("twfe", data)
    loaded = reopened(fit)
    # A later release in which the same call is another estimator.
    monkeypatch.setitem(METHODS, "twfe", METHODS["ridge"])
    assert loaded.att == fit.att
    for ask in (loaded.counterfactual, loaded.test_pretrends, lambda: loaded.project("1")):
        with pytest.warns(InferenceWarning, match=f"differ from the saved.*against {fit.att:.6g}"):
            ask()
    with pytest.warns(InferenceWarning, match="differ from the saved"):
        assert "differ from the saved" in " ".join(loaded.summary(0.1).notes)
    assert str(loaded.summary()) == str(fit.summary())


def test_an_older_file_whose_errors_have_changed_says_so_when_it_resamples():
    loaded = FactorImputationResults.load(FIXTURES / "format2-thin-one.zip")
    with pytest.warns(InferenceWarning, match="differ from the saved"):
        loaded.test_permutation()


@pytest.mark.parametrize("kind", ["bootstrap", "jackknife"])
def test_a_refit_takes_the_saved_draws(kind, monkeypatch):
    fit = fit_model("qld covariate", thin_fits.panel(40))
    options = {"draws": 12} if kind == "bootstrap" else {}
    fit = getattr(fit, kind)(progress=False, **options)
    loaded = reopened(fit)
    monkeypatch.setattr("factorimpute.tools.parallel.run", None)
    found, expected = (own.aggregate("event", window=(-1, 1)) for own in (loaded, fit))
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-8)
    assert_allclose(loaded._fitted.variance.draws, fit._fitted.variance.draws)


def test_joint_tests_are_the_fits_own():
    fit = thin_fits.thin_fit("clusters")
    loaded, rows = reopened(fit), np.eye(len(fit.params))[5:8]
    assert loaded.wald_test(rows).pvalue == pytest.approx(fit.wald_test(rows).pvalue)
    found, expected = (own.aggregate().wald_test("b[0] = 0, b[1] = 0") for own in (loaded, fit))
    assert found.pvalue == pytest.approx(expected.pvalue)


def test_a_long_table_saves_its_standard_errors_and_refits_for_its_covariance(fit, monkeypatch):
    monkeypatch.setattr("factorimpute.storage.tables.ROWS_AT_ONCE", 12)
    loaded = reopened(fit)
    with no_fitting():
        assert_allclose(loaded.bse, fit.bse)
        assert_allclose(loaded.aggregate("cohort_time").bse, fit.aggregate("cohort_time").bse)
    assert_allclose(loaded.cov_params(), fit.cov_params(), atol=1e-12)


def test_loaded_results_can_be_pickled(fit):
    loaded = pickle.loads(pickle.dumps(reopened(fit)))
    assert_allclose(pickle.loads(pickle.dumps(loaded.aggregate())).bse, fit.aggregate().bse)


def test_the_answers_open_without_a_first_stages_pickle(data, monkeypatch):
    fit = fimp("y ~ treat", data, method=OwnStage())
    fit.save(file := io.BytesIO())
    monkeypatch.setattr(OwnStage, "__setstate__", lambda *_: pytest.fail("unpickled"), False)
    loaded = fit.load(file)
    assert (loaded.att, str(loaded.summary())) == (fit.att, str(fit.summary()))
    for ask in (loaded.test_anticipation, lambda: loaded.save(io.BytesIO())):
        with pytest.raises(InputError, match="allow_pickle=True"):
            ask()


def test_an_older_files_answers_open_without_its_pickle():
    expected = json.loads((FIXTURES / "format1-more.json").read_text())["own-stage"]
    loaded = FactorImputationResults.load(FIXTURES / "format1-own-stage.zip")
    assert_allclose(loaded.aggregate().params, expected["params"], rtol=1e-12, atol=1e-14)
    assert_allclose(loaded.aggregate().bse, expected["bse"], rtol=1e-12)
    for ask in (loaded.summary, loaded.counterfactual, lambda: loaded.n_factors):
        with pytest.raises(InputError, match="allow_pickle=True"):
            ask()


def test_a_stream_gives_its_fits_in_turn(data):
    fits, file = [fit_model(model, data) for model in ("ridge", "twfe", "pca")], io.BytesIO()
    for fit in fits:
        fit.save(file)
    with pytest.raises(InputError, match="several saved results"):
        FactorImputationResults.load(file)
    file.seek(0)
    assert [FactorImputationResults.load(file).att for _ in fits] == [fit.att for fit in fits]
    with pytest.raises(InputError, match="several saved results"):
        FactorImputationResults.load(file)


def test_a_fit_may_follow_other_bytes_in_a_stream(fit):
    (file := io.BytesIO()).write(b"header")
    fit.save(file)
    for position in (file.tell(), 0, 6):
        file.seek(position)
        assert fit.load(file).att == fit.att


def test_a_refit_with_the_same_overall_effect_but_another_event_study_says_so():
    loaded = reopened(FactorImputationResults.load(FIXTURES / "format5-spells.zip"))
    with pytest.warns(InferenceWarning, match="overall effect is the same, but"):
        loaded.aggregate(window=(-1, 1))


@pytest.mark.parametrize("key", ["call", "summary", "alignment", "slopes", "treated cells"])
def test_a_file_that_lacks_a_part_is_refused_at_once(fit, key):
    fit.save(whole := io.BytesIO())
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(f'"{key}"'.encode(), b'"other"'))
    with pytest.raises(InputError, match="damaged"):
        fit.load(file)
