"""A fit's warnings, among them those on standard errors from too few independent units."""

import numpy as np

from ..exceptions import InferenceWarning, Notice
from ..inference.estimates import Estimates
from ..inference.fitted import Fitted
from ..inference.small_sample import BORROW_BELOW, FEW_CLUSTERS, is_one_cluster, is_thin
from ..panel.core import Panel
from ..tools.messages import count, listing
from .selection import placebo_notices, selection_notices

FEW_ON_ONE_SIDE = 10


def cautions(fitted: Fitted) -> list[Notice]:
    """Every warning about a fit, apart from those about its sample."""
    notices = [*fitted.description.notices, *_thin(fitted.panel, fitted.estimates)]
    notices += [*placebo_notices(fitted), *selection_notices(fitted)]
    return notices + (fitted.resampling.notices() if fitted.resampling else [])


def _thin(panel: Panel, estimates: Estimates) -> list[Notice]:
    support, messages = estimates.support, []
    noun = "unit" if panel.names.cluster is None else "cluster"
    lone = panel.names.periods[estimates.cohorts[is_one_cluster(support.treated)]]
    if len(lone) and estimates.borrowed is None:
        messages.append(
            f"A single {noun} makes up {'cohort' if len(lone) == 1 else 'each of the cohorts'} "
            f"{listing(lone)}. Standard errors that rest on it alone are NaN; averages over "
            "several cohorts still have them."
        )
    shares = estimates.weights[None] / estimates.weights.sum()
    sides = {"treated": 1 / support.concentration(shares)[0], "never-treated": 1 / support.controls}
    side = min(sides, key=sides.__getitem__)
    if is_one_cluster(support.controls):
        messages.append(f"The never-treated group is a single {noun}, so standard errors are NaN.")
    elif support.jackknifed == 0:
        messages.append(
            "There are no standard errors: the first stage uses up the "
            f"{count(panel.n_clusters[1], f'never-treated {noun}')}, which leaves nothing to "
            "estimate the noise from. Use fewer factors or terms after '|'."
        )
    elif support.n_clusters < FEW_CLUSTERS:
        messages.append(few_clusters(support.n_clusters, noun))
    elif (
        side == "treated" and estimates.borrowed is not None and is_thin(np.array(1 / sides[side]))
    ):
        messages.append(
            f"With fewer than {BORROW_BELOW} effective treated {noun}s, the intervals assume that "
            "they are as noisy as the controls. See also res.test_permutation()."
        )
    elif sides[side] < FEW_ON_ONE_SIDE - 1e-9:
        messages.append(
            f"The {side} units count for only {sides[side]:.1f} equally weighted {noun}s, so "
            "intervals and tests may be unreliable."
        )
    return [Notice(InferenceWarning, message) for message in messages]


def few_unit_notes(fitted: Fitted) -> list[str]:
    """What the covariance does about a thin side, and what that assumes."""
    estimates, names, notes = fitted.estimates, fitted.panel.names, []
    noun = "unit" if names.cluster is None else "cluster"
    if estimates.borrowed is not None and estimates.support.jackknifed != 0:
        sized = "" if names.weights is None and names.cluster is None else " of the same size"
        notes.append(
            f"Estimates that rest on fewer than {BORROW_BELOW} treated {noun}s take most of their "
            "noise from the errors made in imputing the controls. That assumes that treated "
            f"{noun}s are as noisy as controls{sized}, and it concerns these {noun}s' own "
            "effects, not a population's."
        )
    if estimates.support.jackknifed:
        notes.append(
            f"With fewer than {FEW_CLUSTERS} effective never-treated {noun}s, their share of the "
            "variance comes from refitting without each in turn. That assumes that they are "
            "independent draws, and it errs on the wide side."
        )
    return notes


def few_clusters(n_clusters: int, noun: str) -> str:
    """The warning for too few clusters in all."""
    return (
        f"There are only {count(n_clusters, noun)}. With fewer than {FEW_CLUSTERS} clusters, "
        "intervals and tests may be unreliable."
    )
