"""The default covariance when the treated units or the controls are few."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..factors.base import FirstStage
from ..factors.fit import FirstStageFit
from ..imputation.masked import imputer_for
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.scores import Scores
from ..tools.linalg import Array, any_by_row
from .estimates import Estimates
from .influence import Influence, join
from .leave_out import LeaveOut, cluster_weights, position
from .refits import Refit
from .small_sample import FEW_CLUSTERS, is_one_cluster, is_thin


def allow_for_few(
    panel: Panel, stage: FirstStage, fit: FirstStageFit, estimates: Estimates
) -> Estimates:
    """Thin estimates borrow the controls' noise, and few controls get a jackknife."""
    support = estimates.support
    if is_one_cluster(support.controls):
        return estimates
    leave_out = LeaveOut(panel, fit, Refit.of(stage, fit.description, estimates))
    if is_thin(support.each[estimates.size_of]).any():
        estimates = replace(estimates, borrowed=leave_out)
    few = min(1 / support.controls, panel.n_clusters[1]) < FEW_CLUSTERS - 1e-6
    if not (few and panel.n_never_treated):
        return estimates
    refits = leave_out.refits
    if isinstance(refits, str):
        # With gaps, one cluster may be all that links some period. The sandwich then stands.
        failed = replace(support, jackknifed=0, failure=refits)
        return (
            estimates
            if panel.design.masked and panel.n_clusters[1] > fit.factors(fit.params).shape[1] + 1
            else replace(estimates, support=failed)
        )
    if len(refits) < 2:
        return estimates
    assert estimates.link is not None
    influence = Influence(
        panel, imputer_for(fit, panel.design), panel.treated, estimates.link.bread.shape[1]
    )
    changes = np.nan_to_num(
        [deviation[: estimates.first_size] for *_, deviation in refits.values()]
    )
    if len(refits) == panel.n_clusters[1]:
        changes = (changes - changes.mean(axis=0)) * np.sqrt(1 - 1 / len(changes))
    totals = cluster_weights(panel, treated=False).set_index("cluster")["weight"].loc[list(refits)]
    # A refit has its own parametrisation, so the sandwich stays for all parameters but the slopes.
    bread = estimates.link.bread.copy()
    bread[list(estimates.slopes.values())] = 0
    scores = partial(_jackknifed, influence, fit, list(refits), totals.to_numpy(), bread)
    return replace(
        estimates,
        covariance=panel.covariance(scores, influence.size + len(refits)),
        link=estimates.link._replace(left_out=-changes),
        support=replace(support, jackknifed=panel.n_clusters[1] - 1),
    )


def _jackknifed(
    influence: Influence,
    fit: FirstStageFit,
    labels: list,
    totals: Array,
    bread: Array,
    block: Block,
) -> Scores:
    """A control's share of its cluster, in place of its moments."""
    moments = fit.local_moments(fit.params, block) if block.never_treated else None
    if moments is None:
        return influence.scores(block)
    member = position(labels, block)[:, None] == np.arange(len(labels))
    left_out = any_by_row(member)
    parts = [
        Scores(
            np.arange(influence.stage.start, influence.stage.stop),
            left_out * moments.rows @ bread[:, moments.columns].T,
        ),
        Scores(influence.sizes.stop + moments.columns, moments.rows * (1 - left_out)),
        Scores(influence.size + np.arange(len(labels)), member / totals),
    ]
    return join([*influence.own(block), *parts])
