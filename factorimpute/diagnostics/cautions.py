"""A fit's warnings, among them those on standard errors from too few independent units."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..exceptions import InferenceWarning, Notice
from ..inference.cells import FEW_CLUSTERS, is_one_cluster
from ..inference.fitted import Fitted
from ..inference.thin.controls import cells_used
from ..inference.thin.rule import ThinRule
from ..tools.messages import count, listing, text
from .extrapolation import impossible_imputations
from .selection import placebo_notices, selection_notices
from .variance_shares import variance_notices

#: The concentration above which the effective number of clusters rounds to one or two.
_ONE_OR_TWO = 1 / 2.5
#: With factors from ten controls, tests held their level on real panels. With five they did not.
_FEW_FOR_FACTORS = 10


def cautions(fitted: Fitted) -> list[Notice]:
    """Every warning about a fit, apart from those about its sample."""
    if "cautions" not in fitted.memo:
        fitted.memo["cautions"] = _cautions(fitted)
    return fitted.memo["cautions"]


def _cautions(fitted: Fitted) -> list[Notice]:
    notices = [*fitted.description.notices, *_thin(fitted)]
    for finer in fitted.variance.other_groupings[:1]:
        codes = {notice.code for notice in notices}
        notices += [own for own in _thin(replace(fitted, variance=finer)) if own.code not in codes]
    notices += [*placebo_notices(fitted), *selection_notices(fitted), *variance_notices(fitted)]
    return notices + impossible_imputations(fitted) + resampling_notices(fitted)


def _effective_controls(fitted: Fitted) -> float:
    """The effective number of control clusters, in the period that has the most."""
    controls = fitted.thin_rule.controls
    concentration = controls.concentration[: len(controls.n_units)]
    return np.sum(1 / np.where(concentration > 0, concentration, np.inf), axis=0).max()


def resampling_notices(fitted: Fitted) -> list[Notice]:
    """The warnings that a bootstrap or a jackknife adds."""
    notices = fitted.resampling.notices() if fitted.resampling else []
    if fitted.cov_type == "jackknife" and fitted.thin_rule.on_one_control.any():
        message = (
            f"The jackknife cannot show the noise of a period's only control {_noun(fitted)}, so "
            "estimates that rest on one have no standard error. The analytic errors allow for it."
        )
        notices.append(Notice(InferenceWarning, "lone controls", message))
    return notices


def _noun(fitted: Fitted) -> str:
    return "unit" if fitted.panel.names.cluster is None else "cluster"


def _thin(fitted: Fitted) -> list[Notice]:
    missing, n_clusters = _without_errors(fitted), fitted.variance.support.n_clusters
    notices = [missing, _lone_controls(fitted), None if missing else _lone_treated(fitted)]
    if n_clusters < FEW_CLUSTERS and not any(notices):
        notices.append(few_clusters(n_clusters, _noun(fitted)))
    notices.append(None if missing else _noisy_factors(fitted))
    return [*filter(None, notices)]


def _without_errors(fitted: Fitted) -> Notice | None:
    """Why some standard errors are NaN."""
    rule, support, noun = fitted.variance, fitted.variance.support, _noun(fitted)
    notice = partial(Notice, InferenceWarning, "no standard errors")
    if support.n_clusters < 2:
        return notice(f"There are no standard errors: the whole sample is a single {noun}.")
    if isinstance(rule, ThinRule) and rule.uses_up_controls:
        return notice(
            "There are no standard errors: the first stage uses up the "
            f"{count(int(rule.controls.n_units.sum(axis=0).max()), 'control unit')}, which "
            "leaves nothing to estimate the noise from.",
            f"Use fewer {'factors or ' * bool(fitted.n_factors)}terms after '|'.",
        )
    unseen = isinstance(rule, ThinRule) and rule.has_thin_cells and not rule.sees_noise
    if unseen or rule.is_exact:
        return notice(
            "The fit leaves no untreated cell a residual, so a standard error shows only how the "
            f"treated {noun}s' effects differ. Where they do not, there is none.",
            "Check that the untreated outcomes vary, or add controls or earlier periods.",
        )
    if isinstance(rule, ThinRule):
        return None
    if support.alone(np.zeros(1))[0]:
        return notice(
            f"The never-treated {noun}s are too few to show noise, so standard errors are NaN."
        )
    starts = fitted.cells.cohorts[is_one_cluster(support.cells).any(axis=1)]
    lone = fitted.panel.names.periods[starts]
    if not len(lone) or rule.allows_one_cluster:
        return None
    return notice(
        f"A single {noun} makes up {'cohort' if len(lone) == 1 else 'each of the cohorts'} "
        f"{listing(lone)}, in some or all periods. Standard errors that rest on it alone are NaN; "
        "averages over several cohorts still have them."
    )


def _lone_controls(fitted: Fitted) -> Notice | None:
    """Name the periods and regions in which some estimate has only one or two controls."""
    controls, names = fitted.thin_rule.controls, fitted.panel.names
    if not (lone := controls.concentration > _ONE_OR_TWO).any():
        return None
    used = np.zeros(lone.shape, dtype=bool)
    for (g, level), (counted, fitted_on) in cells_used(fitted.panel, fitted.cells).items():
        used[level] |= fitted_on + counted * (fitted.cells.event_time[g] >= 0) > 0
    if not (lone := lone & used).any():
        return None
    places, levels = [], [f"{own.name} {text(v)} in " for own in names.absorbed for v in own]
    for region in np.flatnonzero(lone.any(axis=1)):
        always = np.array_equal(lone[region], used[region])
        when = "every period" if always else listing(names.periods[lone[region]])
        places.append(f"{levels[region] if levels else ''}{when}")
    more = f"; and {len(places) - 3} more" * (len(places) > 3)
    unequal = names.weighted or names.cluster or fitted.panel.design.multiplicative
    weighted = " hold most of the weight" if unequal else " are all there is"
    return Notice(
        InferenceWarning,
        "lone controls",
        f"The estimates lean on one or two control {_noun(fitted)}s, which{weighted} in "
        f"{'; '.join(places[:3])}{more}. Their own shocks pass into the effects, and little but "
        "the other units' noise can show how large those are.",
    )


def _noisy_factors(fitted: Fitted) -> Notice | None:
    """Warn if the factors come from so few controls that their noise shrinks the loadings."""
    effective = _effective_controls(fitted)
    if not fitted.n_factors or round(effective) >= _FEW_FOR_FACTORS:
        return None
    controls = count(round(effective), f"effective control {_noun(fitted)}")
    return Notice(
        InferenceWarning,
        "noisy factors",
        f"The factors come from only {controls}, whose noise biases the imputed outcomes, and the "
        "intervals do not allow for that bias.",
    )


def _lone_treated(fitted: Fitted) -> Notice | None:
    """Warn if one or two treated clusters are nearly all that the overall effect rests on."""
    noun = _noun(fitted)
    if not isinstance(fitted.variance, ThinRule):
        return None
    if fitted.overall.concentration[0] <= _ONE_OR_TWO + 1e-9:
        return None
    return Notice(
        InferenceWarning,
        "lone treated",
        f"The effect rests on one or two treated {noun}s, so the intervals take their noise from "
        "the controls, scaled by how noisy they were before treatment.",
        "See also res.test_permutation().",
    )


def few_unit_notes(fitted: Fitted) -> list[str]:
    """What the covariance does about a thin side, and what that assumes."""
    rule, noun = fitted.variance, _noun(fitted)
    if fitted.cov_type == "conditional":
        return [
            f"The intervals are for these treated {noun}s' own effects, and not for a population's "
            "mean. They take their noise from the untreated cells."
        ]
    if not (isinstance(rule, ThinRule) and rule.has_thin_cells):
        return []
    note = (
        f"Some estimates have fewer than {FEW_CLUSTERS} effective {noun}s on one side, so their "
        "variance adds the noise that so few cannot show."
    )
    if fitted.overall.concentration[0] > 1 / FEW_CLUSTERS:
        note += (
            " It is learned from the untreated cells, so it is too little if effects differ much."
        )
    return [note]


def few_clusters(n_clusters: int, noun: str) -> Notice:
    """The warning for too few clusters in all."""
    return Notice(
        InferenceWarning,
        "few clusters",
        f"There are only {count(n_clusters, noun)}. With fewer than {FEW_CLUSTERS} clusters, "
        "intervals and tests may be unreliable.",
    )
