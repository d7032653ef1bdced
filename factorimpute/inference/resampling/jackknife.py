"""The jackknife: refits that each leave out one cluster."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...exceptions import EstimationError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools import parallel
from ...tools.linalg import Array
from ...tools.messages import count
from ..bootstrap import Bootstrap
from ..estimates import Jackknife
from ..fitted import Fitted
from .refits import Refit, from_refits, nuisance, numbered


def jackknife(fitted: Fitted, n_jobs: int = 1, progress: bool = False) -> Fitted:
    """The same fit with the covariance of refits that each leave out one cluster."""
    fitted = fitted.for_resampling("The jackknife")
    panel, n_clusters = numbered(fitted.grouped_sample())
    refit = Refit.of(fitted)._replace(exact=True)
    batch = partial(_deleted, panel, refit)
    results = parallel.run(batch, n_clusters, "Jackknife", n_jobs, progress)
    if failures := [result for result in results if isinstance(result, str)]:
        raise EstimationError(
            f"The jackknife cannot refit without {count(len(failures), 'cluster')}, so the others "
            f"alone would understate the noise. {failures[0]}"
        )
    return with_jackknife(fitted, np.nan_to_num([deviation for deviation, _ in results]))


def with_jackknife(fitted: Fitted, rows: Array) -> Fitted:
    """The fit with the covariance of clusters × entries `rows`, each a `Refit.deviation`."""
    report = Bootstrap("jackknife", len(rows), 0, False)
    estimates = from_refits(fitted.estimates, rows)
    # Without its only control a cell is lost, so no refit shows that control's noise.
    lone = fitted.thin_rule.on_one_control[:, None]
    if estimates.second_stage is not None:
        lone = (estimates.second_stage.reach(fitted.panel) @ lone.ravel() > 0)[:, None]
    lone = np.broadcast_to(lone, estimates.cells.shape)
    unknown = np.append(np.flatnonzero(lone), nuisance(estimates))
    estimates = replace(estimates, cov_type="jackknife", rule=Jackknife(), unknown=unknown)
    return replace(fitted, estimates=estimates, resampling=report)


def _deleted(panel: Panel, refit: Refit, clusters: range) -> list[tuple[Array, int] | str]:
    return [
        refit.attempt(panel.map(partial(_without, cluster), quiet=True)) for cluster in clusters
    ]


def _without(cluster: int, block: Block) -> list[Block]:
    return block.keep(block.cluster_labels != cluster)
