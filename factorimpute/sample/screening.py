"""Leaving out covariates and baseline variables that add nothing."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..exceptions import DroppedDataWarning, InputError, Notice
from ..factors.base import FirstStage
from ..factors.masked.control_sample import control_sample
from ..factors.masked.solving import covariate_spread
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..reading.terms.regressors import term_of
from ..tools.linalg import COLLINEAR, ROUNDING, Array, independent
from ..tools.messages import quoted


class Screened(NamedTuple):
    """A panel with the variables that a stage can use, and the warnings about the others."""

    panel: Panel
    notices: list[Notice]
    #: The covariates that are left out though they matter: they vary in the treated units alone.
    unshown: list[str]


def screen(stage: FirstStage, panel: Panel, adjusted_for: tuple[str, ...] = ()) -> Screened:
    """Keep the variables that vary among the controls, beyond those before them.

    `adjusted_for` names the covariates that were already taken out of a survey's cell means.
    """
    kept, notices = panel, list[Notice]()
    if stage.fits_period_slopes and panel.design.pooled and panel.n_never_treated:
        # The last period's slopes rest on the units that are still untreated then.
        alone = (
            panel.keep(partial(_ends_untreated, panel.design)) if panel.names.baseline else panel
        )
        if alone.n_units >= stage.controls_per_slope:
            alone, notices = screen_baseline(alone)
            kept = keep_variables(panel, alone.names) if notices else panel
    kept, more = screen_baseline(kept)
    notices += more
    if kept.names.covariates:
        kept, more = screen_covariates(kept, stage.fits_period_slopes)
        notices += more
    used = (*kept.names.covariates, *adjusted_for)
    unshown = _unknown_covariates(stage, panel, kept.names.baseline, used)
    if stage.fits_period_slopes and (terms := _unknown_baseline_levels(panel, kept.names.baseline)):
        if not stage.controls_per_slope:
            raise _unknown_level(terms)
        return _without_terms(stage, panel, adjusted_for, terms)
    return Screened(kept, notices, unshown)


def unshown_error(unshown: list[str], used: tuple[str, ...]) -> InputError:
    """The refusal of covariates that only the treated units tell from those that are `used`."""
    terms = sorted({*map(term_of, unshown)})
    if plain := [term for term in terms if term not in map(term_of, used)]:
        return InputError(
            f"The controls cannot show the effect of {quoted(plain)}, since only the treated units "
            "tell it from the fixed effects and the other terms. It would pass into the "
            "treatment's effect. If it is a second policy, leave out the rows in which it is on. "
            "For the two together, leave out the term, and give it to res.project() to see how "
            "the effect varies with it."
        )
    return _unknown_level(terms)


def _unknown_level(terms: list[str]) -> InputError:
    return InputError(
        f"{quoted(terms)} has a level that the treated units have, but whose "
        "effect the controls cannot show, so the estimate would depend on which level "
        "comes first. Merge that level with another, or leave out its rows or the term."
    )


def _unknown_covariates(
    stage: FirstStage, panel: Panel, baseline: tuple[str, ...], used: tuple[str, ...]
) -> list[str]:
    """The columns that are not `used`, and are redundant among the controls alone.

    Leaving out such a covariate adds its effect to the treatment's, and leaving out a level's
    column merges it with the reference level, the first in the alphabet.
    """
    names = panel.names.covariates
    doubtful = np.array([name not in used for name in names])
    if not doubtful.any():
        return []
    everyone = _as_controls(keep_variables(panel, replace(panel.names, baseline=baseline)))
    return _varying(names, doubtful, *_covariate_gram(everyone, stage.fits_period_slopes))


def _unknown_baseline_levels(panel: Panel, used: tuple[str, ...]) -> list[str]:
    """The same for the baseline terms, among which only a categorical term's levels count."""
    names = panel.names.baseline
    categorical = {term_of(name) for name in used if term_of(name) != name}
    doubtful = np.array([name not in used and term_of(name) in categorical for name in names])
    if not doubtful.any():
        return []
    varying = _varying(names, doubtful, *_baseline_gram(_as_controls(panel)))
    return sorted({*map(term_of, varying)})


def _as_controls(panel: Panel) -> Panel:
    """The same cells, as if none were treated."""
    never = panel.design.n_periods
    return panel.map(lambda block: [replace(block, cohort=never, status=None)])


def _varying(names: tuple[str, ...], doubtful: Array, gram: Array, floor: Array) -> list[str]:
    """The `doubtful` columns that vary beyond all the others."""
    order = np.argsort(doubtful, kind="stable")
    varies = independent(gram[np.ix_(order, order)], floor[order])
    return [names[j] for j in order[varies] if doubtful[j]]


def _baseline_gram(panel: Panel) -> tuple[Array, Array]:
    """The controls' cross-products, and the variation that is only rounding error."""
    controls = control_sample(panel)
    return controls.instrument_gram, ROUNDING * (controls.baseline_centre**2).max(axis=0)


def _covariate_gram(panel: Panel, with_paths: bool) -> tuple[Array, Array]:
    """As `_baseline_gram`, net of the fixed effects."""
    levels = np.array([values.mean() for values in panel.controls.mean.covariates])
    gram, spread = covariate_spread(panel, with_paths)
    return gram, COLLINEAR * spread + ROUNDING * panel.design.n_periods * levels**2


def _without_terms(
    stage: FirstStage, panel: Panel, adjusted_for: tuple[str, ...], terms: list[str]
) -> Screened:
    """A stage that finds factors in the controls' own paths can do without a baseline term."""
    baseline = tuple(name for name in panel.names.baseline if term_of(name) not in terms)
    fewer = keep_variables(panel, replace(panel.names, baseline=baseline))
    kept, notices, unshown = screen(stage, fewer, adjusted_for)
    finding = (
        f"Left out {quoted(terms)} from the baseline variables: some treated units have a level "
        "whose effect the controls cannot show."
    )
    advice = "To keep it, merge that level with another."
    notice = Notice(DroppedDataWarning, "baseline left out", finding, advice)
    return Screened(kept, [notice, *notices], unshown)


def _ends_untreated(design: Design, block: Block) -> Array:
    return block.never_treated | design.untreated(block)[:, -1]


def screen_baseline(panel: Panel) -> tuple[Panel, list[Notice]]:
    """Drop constant and collinear baseline variables."""
    if not panel.names.baseline:
        return panel, []
    keep = independent(*_baseline_gram(panel))
    if keep.all():
        return panel, []
    message = (
        f"Left out {quoted(compress(panel.names.baseline, ~keep), most=10)} from the baseline "
        "variables: constant or collinear with earlier terms among the controls."
    )
    names = replace(panel.names, baseline=tuple(compress(panel.names.baseline, keep)))
    notice = Notice(DroppedDataWarning, "baseline left out", message)
    return keep_variables(panel, names), [notice]


def screen_covariates(panel: Panel, with_paths: bool) -> tuple[Panel, list[Notice]]:
    """Drop covariates that have no variation beyond the fixed effects and the earlier ones."""
    keep = independent(*_covariate_gram(panel, with_paths))
    if keep.all():
        return panel, []
    where = "in the untreated cells" if panel.design.masked else "among the never-treated units"
    message = (
        f"Left out {quoted(compress(panel.names.covariates, ~keep), most=10)} from the covariates: "
        f"absorbed by the fixed effects, or collinear with earlier terms, {where}."
    )
    names = replace(panel.names, covariates=tuple(compress(panel.names.covariates, keep)))
    notice = Notice(DroppedDataWarning, "covariates left out", message)
    return keep_variables(panel, names), [notice]


def keep_variables(panel: Panel, names: Names) -> Panel:
    """The panel with only the covariates and baseline variables in `names`."""
    return panel.map(selecting(panel.names, names), names=names)


def selecting(every: Names, kept: Names) -> Callable[[Block], list[Block]]:
    """From a block with `every` variable to one with those that are `kept`."""
    covariates = [name in kept.covariates for name in every.covariates]
    return partial(_keep, covariates, np.isin(every.baseline, kept.baseline))


def _keep(covariates: list[bool], baseline: Array, block: Block) -> list[Block]:
    kept = tuple(compress(block.covariates, covariates))
    return [replace(block, covariates=kept, baseline=block.baseline[:, baseline])]
