"""Ranking a few treated units among controls that are imputed as if they were treated."""

import math
from dataclasses import replace

import numpy as np

from ...exceptions import InputError
from ...imputation.solution import FAILURES, longest_horizon
from ...inference.fitted import Fitted
from ...inference.hypotheses import LEVEL, HypothesisTest
from ...sample.sizes import shows_noise
from ...tools.checks import choice
from ...tools.messages import count
from .placebo_errors import treated_weights
from .statistics import assignments, error_ratio, on_never_treated, roles_of, standardised_effect

#: The cost grows with the square of the treated clusters, and more of them need no such test.
MOST_TREATED = 10
_STATISTICS = {"effect": standardised_effect, "ratio": error_ratio}
#: For each statistic and alternative, what is ranked. The first in the ranking has the most of it.
_RANKED = {
    "effect": {
        "two-sided": "the size of the effect",
        "greater": "the effect, highest first",
        "less": "the effect, lowest first",
    },
    "ratio": {
        "two-sided": "that ratio",
        "greater": "that ratio, which counts only positive gaps after treatment",
        "less": "that ratio, which counts only negative gaps after treatment",
    },
}
_MEANINGS = {
    "effect": "the overall effect",
    "ratio": "the root mean squared gap after treatment over that before",
}
_ALTERNATIVES = {"two-sided": "an effect", "greater": "a rise", "less": "a fall"}


def permutation_test(
    fitted: Fitted, statistic: str, alternative: str, kind: str | None, horizon: int | None
) -> HypothesisTest:
    """Rank a statistic among those found with other clusters in the treated ones' places."""
    fitted.panel.require_one_way("The permutation test")
    choice("statistic", statistic, list(_STATISTICS))
    change = _ALTERNATIVES[choice("alternative", alternative, list(_ALTERNATIVES))]
    if statistic != "ratio" and (kind, horizon) != (None, None):
        raise InputError("placebos= and horizon= set the denominator of statistic='ratio'.")
    kind = kind or "fitted"  # The effect uses only which placebos there are.
    leads = fitted.forecast_leads(horizon, share=1) if kind == "forecast" else None
    noun = "unit" if fitted.panel.names.cluster is None else "cluster"
    test = HypothesisTest(
        "Permutation test" + f", one-sided ({alternative})" * (alternative != "two-sided"),
        f"There is no effect, and the treated {noun}s are exchangeable with the controls.",
        f"hardly any placebo shows as strong {change}.",
    )
    if reason := _unsuitable(fitted, noun):
        return test.undefined(reason)
    if (
        leads is not None
        and longest_horizon(fitted.panel, fitted.periods_needed, 1, None) < leads.step
    ):
        return test.undefined(
            f"some treated {noun} has too few earlier periods for a forecast, so its gaps would "
            "count only after treatment." + " Shorten the horizon." * (leads.step > 1)
        )
    try:
        tested = on_never_treated(fitted) if statistic == "ratio" else fitted
    except FAILURES as error:
        return test.undefined(f"the ratio needs a fit on never-treated controls alone. {error}")
    if (places := roles_of(tested, kind, leads)) is None:
        return test.undefined("no fit succeeds with a control left out.")
    measure = _STATISTICS[statistic](tested, places, alternative)
    if statistic == "ratio" and np.isnan(measure.observed):
        return test.undefined(
            "the fit leaves no error before treatment to divide by. Use statistic='effect'."
        )
    placebos = measure.of(assignments(measure.effects, places.holders))
    placebos = placebos[np.isfinite(placebos)]
    n_controls = int(np.isfinite(measure.effects[~places.errors.treated]).any(axis=1).sum())
    if not (len(placebos) and n_controls and np.isfinite(measure.observed)):
        return test.undefined(f"no control has the cells to stand in for a treated {noun}.")
    n_treated, n_ranked = len(places.holders), 1 + len(placebos)
    best = _best_rank(n_ranked, n_treated, n_controls)
    as_extreme = placebos >= measure.observed - 1e-9 * abs(measure.observed)
    rank = max(1 + int(as_extreme.sum()), best)
    if best / n_ranked > LEVEL:
        test = replace(test, if_not_rejected=_out_of_reach(rank == best, best / n_ranked, noun))
    ranked = f"The treated {noun}" if n_treated == 1 else "The real assignment"
    names, by = fitted.panel.names, _RANKED[statistic][alternative]
    if statistic == "effect" and (names.weighted or names.cluster or fitted.panel.design.by_cell):
        by += f", once each {noun}'s size and cells are allowed for"
    return test.with_result(measure.reported, len(placebos), rank / n_ranked).noting(
        f"The statistic is {_MEANINGS[statistic]}, and df the number of placebo assignments among "
        f"{count(n_controls, f'control {noun}')}.",
        f"{ranked} ranks {math.ceil(rank):,} of {n_ranked:,} by {by}.",
        f"No rank is better, since the same {noun}s tie in any order." * (rank == best > 1),
        _denominator(fitted, kind, leads) * (statistic == "ratio"),
        "Its gaps come from a first stage on the never-treated alone." * (tested is not fitted),
    )


def _denominator(fitted: Fitted, kind: str, leads: range | None) -> str:
    if leads is not None:
        reach = int(fitted.cells.since_start.max()) + 1
        return (
            f"The gaps before treatment are forecasts up to {count(leads.step, 'period')} ahead."
            + (f" The effects reach {reach} ahead, so a drift can still raise the ratio.")
            * (reach > leads.step)
        )
    how = (
        "interpolated from the periods on both sides" if kind == "held_out" else "fitted residuals"
    )
    return f"The gaps before treatment are {how}, so a drift can pass for an effect."


def _unsuitable(fitted: Fitted, noun: str) -> str:
    """Why the design allows no test, or nothing if it does."""
    panel = fitted.panel
    if fitted.switches_off or panel.n_clusters[1] < 2:
        return "it needs a treatment that stays on, and controls to spare."
    n_treated = treated_weights(panel).index.get_level_values("cluster").nunique()
    if n_treated > min(MOST_TREATED, panel.n_clusters[1] - 1):
        return f"it is for up to {MOST_TREATED} treated {noun}s, and more controls than those."
    if not panel.sum(lambda b: int(not b.never_treated and shows_noise(panel.design, b).any())):
        return f"the treated {noun}s have only zeros before treatment, so no size to compare at."
    return ""


def _best_rank(n_ranked: int, n_treated: int, n_controls: int) -> float:
    """Assignments that choose the same clusters, in any order, count as ties."""
    return max(1, n_ranked / math.comb(n_controls + n_treated, n_treated))


def _out_of_reach(is_best: bool, floor: float, noun: str) -> str:
    return (
        f"With so few control {noun}s the test cannot reject at the 5% level: the smallest "
        f"possible p-value is {floor:.3f}." + " This result reaches it." * bool(is_best)
    )
