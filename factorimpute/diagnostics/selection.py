"""How much the factor count matters, and warnings that it is too low."""

from dataclasses import replace

import numpy as np

from ..exceptions import IdentificationWarning, InferenceWarning, Notice
from ..factors.base import FirstStage, Variants
from ..factors.counting import TRY_RIDGE
from ..factors.registry import configure, make_stage
from ..imputation.effects import Imputation
from ..imputation.solution import FAILURES, solve
from ..inference.cells import Cells
from ..inference.fitted import Fitted
from ..inference.hypotheses import LEVEL
from ..inference.targets import overall
from ..panel.core import Panel
from ..sample.screening import keep_variables
from ..tools.messages import count
from .specification.verdicts import pretrends

#: The check runs with fewer never-treated units than this for each moment of the rank test.
UNITS_PER_MOMENT = 4
#: Without a test, the counts on both sides are checked below this many controls.
FEW_TO_COUNT = 100
#: The drift is a second look at the same placebos, so it may add one false alarm in a hundred.
_DRIFT_LEVEL = 0.01


def sensitivity(fitted: Fitted) -> tuple[Variants, dict[float, Fitted], list[Notice]]:
    """The fit at each value of its method's setting, and why any is missing."""
    variants, fits, notices = fitted.stage.variants(fitted.sample, fitted.fit), {}, []
    for value, stage in variants.stages.items():
        try:
            fits[value] = replace(fitted, stage=stage).refit(fitted.sample)
        except FAILURES as error:
            finding = f"No fit with {variants.setting}={value}."
            notices.append(Notice(InferenceWarning, "no refit", finding, str(error)))
    return variants, fits, notices


def selection_notices(fitted: Fitted) -> list[Notice]:
    """Warn if one more factor would move the overall effect by more than its standard error.

    With few controls the rank test often stops one factor short, which biases the estimates.
    """
    if not fitted.automatic:
        return []
    if (tests := fitted.rank_tests) is None or not tests.available:
        return (
            _unstable_count_notices(fitted)
            if fitted.panel.controls.effective_units < FEW_TO_COUNT
            else []
        )
    panel, more = fitted.sample, fitted.n_factors + 1
    if more > tests.most or tests.n_units >= UNITS_PER_MOMENT * tests.n_free * tests.n_instruments:
        return []
    att, att_se, other = _effect_under(fitted, configure(fitted.stage, n_factors=more), panel)
    if not abs(other - att) > att_se:
        return []
    message = (
        f"With {tests.n_units:,.0f} {tests.counted} the test may have chosen too few "
        f"factors, and one more moves the overall effect from {att:.4g} to {other:.4g}, over a "
        "standard error."
    )
    advice = f"Prefer n_factors={more}, and see res.sensitivity()."
    return [Notice(IdentificationWarning, "count too low", message, advice, TRY_RIDGE)]


def _unstable_count_notices(fitted: Fitted) -> list[Notice]:
    """With no test of the count, warn if the counts beside it give other answers."""
    chosen, panel = fitted.n_factors, fitted.sample
    # On a panel of states the data barely tell any two counts apart, so all smaller ones are tried.
    least = 0 if panel.n_units < FEW_TO_COUNT else chosen - 1
    allowed = fitted.stage.variants(panel, fitted.fit).stages
    counts = [p for p in range(least, chosen + 2) if p != chosen and p in allowed]
    by_count = {
        p: _effect_under(fitted, configure(fitted.stage, n_factors=p), panel) for p in counts
    }
    if not any(abs(other - att) > att_se for att, att_se, other in by_count.values()):
        return []
    effects = {chosen: by_count[counts[0]][0]} | {p: other for p, (*_, other) in by_count.items()}
    shown = ", ".join(
        f"{effect:.4g} with {p}" for p, effect in sorted(effects.items()) if np.isfinite(effect)
    )
    message = (
        f"The overall effect swings with the factor count ({shown}), and the interval does not "
        "allow for that."
    )
    advice = "See res.sensitivity()."
    return [Notice(IdentificationWarning, "count unstable", message, advice, TRY_RIDGE)]


def _effect_under(fitted: Fitted, stage: FirstStage, panel: Panel) -> tuple[float, float, float]:
    """The overall effect, its standard error, and another stage's effect, or NaN if it has none."""
    effect = fitted.overall
    try:
        _, fit, panel = solve(stage, panel)
        (other,) = overall(Cells.of(panel, Imputation.of(fit, panel))).values
    except FAILURES:
        other = np.nan
    return effect.values[0], np.sqrt(effect.covariance[0, 0]), float(other)


def _missed_factor(fitted: Fitted) -> str:
    """Say so if the controls have a factor that the instruments miss, and it matters."""
    panel = keep_variables(fitted.sample, replace(fitted.sample.names, baseline=()))
    att, att_se, other = _effect_under(fitted, make_stage("pca"), panel)
    if not abs(other - att) > 1.96 * att_se:
        return ""
    return (
        "The instruments revealed no factor, but principal components of the controls move the "
        f"overall effect from {att:.4g} to {other:.4g}. The instruments may be weak, so this count "
        "does not show that trends are parallel."
    )


def _p_value(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"


def placebo_notices(fitted: Fitted) -> list[Notice]:
    """Warn if the fit's own placebos reject it, or if nothing checks a count of zero."""
    test, counted, no_factor = (
        pretrends(fitted, "event"),
        fitted.counts_factors,
        fitted.found_no_factor,
    )
    better = "Use instruments that predict the loadings."

    def notice(code: str, finding: str, advice: str = "") -> list[Notice]:
        return [Notice(IdentificationWarning, code, finding, advice, TRY_RIDGE * counted)]

    if test.pvalue <= LEVEL:
        meaning, advice = "The model may lack a factor, or units may anticipate treatment.", ""
        if no_factor:
            meaning, advice = (
                (
                    "The count of zero factors therefore does not show that trends are parallel: "
                    "the instruments may have seen nothing."
                ),
                better,
            )
        elif counted:
            factors = (
                f"{count(fitted.n_factors, 'factor')} {'chosen' if fitted.automatic else 'given'}"
            )
            meaning = f"The {factors} may be too few, or units may anticipate treatment."
            advice = "See res.sensitivity() and res.test_anticipation()."
        finding = f"The placebos reject this fit ({_p_value(test.pvalue)})"
        return notice(
            "placebos reject", f"{finding}, so the estimates may be biased. {meaning}", advice
        )
    if (drift := pretrends(fitted, "drift")).pvalue <= _DRIFT_LEVEL:
        return notice(
            "placebos drift",
            f"The placebos drift before treatment ({_p_value(drift.pvalue)}), and a drift that "
            "goes on would pass for an effect.",
            "See res.plot().",
        )
    if no_factor and test.reason:
        return notice(
            "no factor seen",
            "The instruments revealed no factor, as weak ones would not, and the placebos cannot "
            "be tested. The estimates rest on parallel trends, unchecked.",
        )
    finding = _missed_factor(fitted) if no_factor else ""
    return notice("no factor seen", finding, better) if finding else []
