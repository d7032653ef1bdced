"""A fit's warnings, among them those on standard errors from too few independent units."""

from ..exceptions import InferenceWarning, Notice
from ..inference.estimates import Estimates
from ..inference.fitted import Fitted
from ..inference.small_sample import is_one_cluster
from ..panel.core import Panel
from ..tools.messages import count, listing
from .selection import placebo_notices, selection_notices

FEW_CLUSTERS = 30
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
    if len(lone):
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
    elif support.n_clusters < FEW_CLUSTERS:
        messages.append(few_clusters(support.n_clusters, noun))
    elif sides[side] < FEW_ON_ONE_SIDE - 1e-9:
        messages.append(
            f"The {side} units count for only {sides[side]:.1f} equally weighted {noun}s, so "
            "intervals and tests may be unreliable."
        )
    return [Notice(InferenceWarning, message) for message in messages]


def few_clusters(n_clusters: int, noun: str) -> str:
    """The warning for too few clusters in all."""
    return (
        f"There are only {count(n_clusters, noun)}. With fewer than {FEW_CLUSTERS} clusters, "
        "intervals and tests may be unreliable."
    )
