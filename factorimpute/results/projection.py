"""From the user's terms to a regression of the treated cells' effects on them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading import cells
from ..reading.characteristics import Characteristics
from ..reading.second_stage import Terms, bound_terms, chosen_cells, parse_terms, with_terms
from ..reading.treated_cells import TreatedCells
from ..tools.caller import caller_namespace
from ..tools.linalg import Array


class Projection(NamedTuple):
    """The terms, and the fit's panel with them in its blocks."""

    terms: Terms
    panel: Panel

    def cell_weights(self) -> Array:
        """The weight of each of the terms' cells."""
        weights = self.panel.sum(
            lambda b: None if b.term_weights is None else [b.weigh(b.term_weights).ravel()]
        )
        return np.concatenate([part[part > 0] for part in weights])


def read_projection(
    fitted: Fitted,
    columns: Characteristics,
    terms: Any,
    weights: Any = None,
    window: Any = None,
    overriding: dict[Any, pd.Series] | None = None,
) -> Projection:
    """Find the terms' columns in the treated cells, and evaluate them.

    A name stands for one of the `overriding` Series, a column, or a Series of the caller's.
    """
    if fitted.estimates.cov_type in ("published", "naive"):
        raise InputError(
            f"cov_type={fitted.estimates.cov_type!r} has no formula for a regression on the "
            "effects. Fit again with the default covariance."
        )
    given = {k: v for k, v in caller_namespace().items() if isinstance(v, pd.Series)}
    overriding = overriding or {}
    if isinstance(terms, pd.Series):
        name = terms.name if isinstance(terms.name, str) else "x"
        overriding, terms = {name: terms}, name if name.isidentifier() else f"Q({name!r})"
    treated, individuals = TreatedCells.of(fitted.panel), fitted.log.individuals
    description, known = parse_terms(terms), columns.names(treated)
    with columns.explaining_absent_columns():
        expressions = bound_terms(description, [*known, *given, *overriding], caller_namespace())
    used = list(dict.fromkeys(name for e in expressions for name in e.columns))
    series = {
        name: given[name] for name in used if name not in known and name in given
    } | overriding
    frame = columns.in_cells(treated, individuals, [name for name in used if name not in series])
    for name, values in series.items():
        frame[name] = treated.looked_up(columns.by_label(fitted.panel, values))
    if weights is not None:
        in_cells = columns.weights_in_cells(fitted.panel, treated, individuals, weights)
        weights = cells.numbers(in_cells, "weights")
    chosen = chosen_cells(treated, weights, window)
    at = np.flatnonzero(chosen)
    frame = frame if chosen.all() else frame.iloc[at].reset_index(drop=True)
    evaluated = Terms(
        description, expressions, frame, lambda rows: treated.named(at[rows]), treated.flags.shape
    )
    return Projection(
        evaluated, with_terms(fitted.panel, treated, chosen, evaluated.values, weights)
    )


def units_behind_terms(panel: Panel) -> Array:
    """The number of treated units in which each term is not zero."""
    return panel.sum(_units_with_terms)


def _units_with_terms(block: Block) -> Array | None:
    return None if block.terms is None else block.terms.any(axis=1).sum(axis=0)
