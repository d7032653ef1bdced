"""The warning for an outcome that is never negative, but is imputed so."""

from functools import partial

import numpy as np

from ..exceptions import IdentificationWarning, Notice
from ..imputation.effects import Imputation
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..reading.terms.formula import logarithm
from ..sample.defaults import has_negative_outcomes
from ..tools.messages import count

#: A cell that is imputed as zero comes out within this share of the mean outcome.
_ZERO = 1e-5
#: Noise takes up to this share of the cells below zero, where many outcomes are near it.
_FEW = 0.05


def negative_imputations(fitted: Fitted) -> list[Notice]:
    """Warn if more than a few treated cells are imputed below zero, which no untreated one is."""
    panel, design = fitted.panel, fitted.panel.design
    if panel.names.individuals or logarithm(panel.names.outcome):
        return []
    if has_negative_outcomes(panel):
        return []
    controls = panel.controls
    floor = -_ZERO * np.mean(
        controls.mean_sizes if design.multiplicative else controls.mean.outcome
    )
    n_below, n_cells = panel.sum(partial(_below, floor, fitted.cells.imputation))
    if n_below <= _FEW * n_cells:
        return []
    finding = (
        f"{panel.names.outcome} is never negative, but is imputed so in {n_below:,} of the "
        f"{count(n_cells, 'treated cell')}."
    )
    return [Notice(IdentificationWarning, "not in proportion", finding)]


def _below(floor: float, imputation: Imputation, block: Block) -> tuple | None:
    if block.never_treated:
        return None
    treated = imputation.design.treated(block)
    imputed = block.in_levels(block.observed) - imputation.effects(block)[:, : treated.shape[1]]
    return int(np.count_nonzero(treated & (imputed < floor))), int(np.count_nonzero(treated))
