"""Effects and summaries as plain values, and back. The keys here are the file format."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..effects import ROWS_AT_ONCE, Effects
from ..inference.placebos import Placebos
from ..percentages import OfImputed
from ..report.labels import Context, TextTable
from ..report.tables import Summary
from ..tools.linalg import Array
from .samples import Plain, plain_notice, restored_notice


def plain_errors(effects: Effects) -> Plain:
    """Standard errors, degrees of freedom, and any upper triangle of the covariance."""
    triangle = None
    if len(effects) <= ROWS_AT_ONCE:
        triangle = effects.cov_params().to_numpy()[np.triu_indices(len(effects))]
    return {"bse": effects.bse.to_numpy(), "df": effects.df.to_numpy(), "covariance": triangle}


def plain_effects(effects: Effects, errors: Plain | None = None) -> Plain:
    """The estimates, their errors and their description. The `errors` may be of further rows."""
    if isinstance(effects, OfImputed):
        percent = {
            "mean imputed outcomes": effects.imputed,
            "covariance with them": effects.joint(np.arange(len(effects))),
            "description": _plain_context(effects.context),
        }
        return plain_effects(effects.levels) | {"percent": percent}
    return {
        "index": effects.params.index,
        "params": effects.params.to_numpy(),
        "errors": errors or plain_errors(effects),
        "description": _plain_context(effects.context),
    }


class SavedEffects(Effects):
    """Effects from a file. `refitted` gives the same ones from a new fit, for what it lacks."""

    def __init__(self, content: Plain, refitted: Callable[[], Effects]) -> None:
        errors, values, self._refitted = content["errors"], content["params"], refitted
        n_rows, self._triangle = len(values), errors["covariance"]
        if not len(content["index"]) == n_rows <= len(errors["bse"]) == len(errors["df"]):
            raise ValueError("The errors are not those of the estimates.")
        self._n_held = len(errors["bse"])
        context = _restored_context(content["description"])
        super().__init__(content["index"], values, self._part, errors["df"][:n_rows], context)
        self._variances = errors["bse"][:n_rows] ** 2

    def _part(self, rows: Any) -> Array:
        """The covariance of some rows. Row i of the triangle starts after i n - i (i - 1) / 2."""
        if self._triangle is None:
            return self._refitted().cov_params(rows).to_numpy()
        at = np.arange(len(self))[rows]
        row, column = np.minimum.outer(at, at), np.maximum.outer(at, at)
        return self._triangle[row * self._n_held - row * (row - 1) // 2 + column - row]

    def wald_test(self, r_matrix: Any) -> Any:
        """A joint test on few clusters has a covariance of its own, which takes the fit."""
        return self._refitted().wald_test(r_matrix)


def restored_effects(content: Plain, refitted: Callable[[], Effects]) -> Effects:
    """The inverse of `plain_effects`. `refitted` gives effects in levels."""
    levels = SavedEffects(content, refitted)
    if (percent := content.get("percent")) is None:
        return levels
    imputed, context = percent["mean imputed outcomes"], _restored_context(percent["description"])
    return OfImputed.from_matrix(levels, imputed, percent["covariance with them"], context)


def _plain_context(context: Context) -> Plain:
    placebos = context.placebo_kind
    return {
        "title": context.title,
        "outcome": context.outcome,
        "axis label": context.axis,
        "nobs": context.nobs,
        "cov_type": context.cov_type,
        "end bins": list(context.bins),
        "first event time with an effect": context.onset,
        "placebo rows": context.placebos,
        "placebos": placebos.kind,
        "horizon": placebos.horizon,
        "starts of the forecasts": list(placebos.starts),
        "units without a forecast": [placebos.n_lacking, placebos.share_lacking],
        "n_units": context.units and context.units(),
        "units are printed": context.shows_units,
        "event times on the calendar": context.clock and context.clock(),
        "footer": {**context.facts, **context.sample()},
        "notes": list(context.notes),
        "warnings": [*map(plain_notice, context.remarks())],
    }


def _restored_context(content: Plain) -> Context:
    (early, late), starts = content["end bins"], tuple(content["starts of the forecasts"])
    units, clock = content["n_units"], content["event times on the calendar"]
    return Context(
        title=content["title"],
        outcome=content["outcome"],
        axis=content["axis label"],
        nobs=content["nobs"],
        cov_type=content["cov_type"],
        bins=(early, late),
        onset=content["first event time with an effect"],
        placebos=content["placebo rows"],
        facts=content["footer"],
        remarks=partial(list, [*map(restored_notice, content["warnings"])]),
        placebo_kind=Placebos(
            content["placebos"], content["horizon"], starts, *content["units without a forecast"]
        ),
        units=None if units is None else partial(np.array, units),
        shows_units=content["units are printed"],
        notes=tuple(content["notes"]),
        clock=None if clock is None else partial(pd.Series, clock),
    )


def plain_summary(summary: Summary) -> Plain:
    """Its text, cell by cell."""
    tables = [
        {
            "title": part.title,
            "header": list(part.header),
            "rows": [*map(list, part.rows)],
            "alignment": part.align,
        }
        for part in summary.parts
    ]
    return {"tables": tables, "notes": summary.notes}


def restored_summary(content: Plain) -> Summary:
    """The inverse of `plain_summary`."""
    parts = [
        TextTable(table["title"], table["header"], table["rows"], table["alignment"])
        for table in content["tables"]
    ]
    return Summary(parts, content["notes"])
