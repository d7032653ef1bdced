"""Files in the formats before the current one. Nothing but a loaded file comes here.

They hold neither the first stage nor the model of the noise, which are learned again, and their
warnings are plain text. A thin fit in format 2 holds the controls' noise for each group of fewer
than five clusters, and the refits of a jackknife over fewer than thirty controls.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..factors.counting.rank import TRY_RIDGE
from ..inference.aggregates.averages import Averages
from ..inference.estimates import Estimates, Sandwich, Support, jackknife_spread, with_cell_factors
from ..panel.covariance import Covariance, Piece
from ..tools.linalg import Array
from ..tools.records import plain

_BORROW_BELOW = 5
#: Options that a finding used to name, and how to say them.
_IN_WORDS = {
    r"n_factors='auto'": "the automatic factor count",
    r"so n_factors=(\d+)": r"so the count is \1",
    r"^n_factors=(\d+)": r"A factor count of \1",
    r"variables after '\|'": "variables",
    r"after '\|'": "from the baseline variables",
}
#: Where a message turned from its finding to advice: at a clause, an imperative or an option.
_ADVICE = re.compile(
    r"(?::|;) (?=consider|report|if it is wrong,)"
    r"|\. (?=(?:Add|Check|Leave|Pass|Prefer|See|Try|Use|If|To leave) |[a-z_]+=)"
)
_GAPS = re.compile(r"The units that are kept lack a row or a value in ([\d,]+)")


def upgraded_notices(notices: list[tuple[str, str]]) -> tuple[tuple[str, ...], ...]:
    """From each warning's class and message to the fields of a `Notice`."""
    upgraded = []
    for category, message in notices:
        finding, *advice = _ADVICE.split(message.replace(TRY_RIDGE, "").strip(), maxsplit=1)
        for option, words in _IN_WORDS.items():
            finding = re.sub(option, words, finding)
        code = "incomplete units" if "incomplete unit" in finding else "saved as text"
        advice = [part if "=" in part.split()[0] else part[0].upper() + part[1:] for part in advice]
        see_also = TRY_RIDGE * (TRY_RIDGE in message)
        upgraded.append((category, code, finding + "." * len(advice), "".join(advice), see_also))
    return tuple(upgraded)


def upgraded_fit(content: dict[str, Any], version: int) -> dict[str, Any]:
    """A factor-imputation fit's content, with the keys of the current format."""
    if version >= 5:
        return content
    method, design, estimates = content["method"], content["design"], content["estimates"]
    if version < 3:
        estimates = _from_format_1(estimates) if version == 1 else _from_format_2(estimates)
    never_treated = any(block["cohort"] == len(design["known"]) for block in content["blocks"])
    notyet = design.get("pooled") and (method != "twfe" or not never_treated)
    notes = tuple(note for note in content["notes"] if not _GAPS.match(note))
    gaps = [int(m[1].replace(",", "")) for note in content["notes"] if (m := _GAPS.match(note))]
    last = any(note.startswith("The last cohort serves") for note in notes)
    control = "last" if last else "notyet" if notyet else "never"
    return (
        {"left_out": [], "treated_cells": None}
        | content
        | {
            "design": design | {"notyet": notyet or None},
            "options": content["options"]
            | ({"as_saved": True} if (method, version < 3) == ("ridge", True) else {}),
            "description": {
                "details": content["details"],
                "notes": content["fit_notes"],
                "notices": upgraded_notices(content["fit_notices"]),
                "choices": content["choices"],
            },
            "first_stage": None,
            "noise": None,
            "log": {
                "n_dropped": content["n_dropped"],
                "notes": notes,
                "notices": upgraded_notices(content["notices"]),
                "individuals": content.get("individuals"),
                "options": {"control": control, "missing": "keep" if gaps else "drop"},
                "gaps": dict(enumerate(gaps)),
            },
            "estimates": {k: v for k, v in estimates.items() if k not in ("rule", "borrowed")},
            "rule": estimates["rule"],
            "borrowed": estimates.get("borrowed"),
            "for_few": version > 1 and content["for_few"],
        }
    )


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held dense matrices, with NaN for what had no standard error."""
    covariance, support, weights = content["covariance"], content["support"], content["weights"]
    overlap = plain(Covariance.whole(support["overlap"], is_gram=True))
    return content | {
        "covariance": plain(Covariance.whole(np.nan_to_num(covariance), is_gram=True)),
        "unknown": np.flatnonzero(np.isnan(np.diag(covariance))),
        "support": support | {"overlap": overlap, "n_groups": len(weights)},
        "cell_weights": np.repeat(weights[:, None], content["cells"].shape[2], axis=1),
        "link": None,
        "allowance": None,
        "rule": "sandwich",
    }


def _from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 kept the controls' jackknife in the link, and why it failed in the support."""
    link = content["link"]
    support = {key: value for key, value in content["support"].items() if key != "failure"}
    return content | {
        "link": link and link[:3],
        "left_out": link and link[3],
        "support": support,
        "rule": "format 2",
    }


def _borrows(concentration: Array) -> Array:
    return concentration > 1 / _BORROW_BELOW + 1e-9


@dataclass(frozen=True)
class Format2Support(Support):
    """`jackknifed` is the jackknife's degrees of freedom, or 0 if it failed."""

    jackknifed: float | None = None

    def alone(self, treated: Array) -> Array:
        """A failed jackknife left no standard errors."""
        return super().alone(treated) | (self.jackknifed == 0)

    def factor(self, treated: Array) -> Array:
        """The jackknife takes the place of the controls' factor."""
        shown = treated * (1 - treated) + self.controls * (
            1 - self.controls * (not self.jackknifed)
        )
        return (treated + self.controls) / np.where(self.alone(treated), np.nan, shown)

    def df(self, treated: Array) -> Array:
        """The jackknife caps them."""
        return np.minimum(super().df(treated), self.jackknifed or np.inf)


@dataclass(frozen=True)
class Format2Estimates(Estimates):
    """`left_out` is control clusters × (cells, parameters). Their indicators follow the moments."""

    support: Format2Support
    left_out: Array | None = None

    def on_moments(self, gradient: Any) -> Array:
        """With the indicators' columns."""
        moments = super().on_moments(gradient)
        if self.left_out is None:
            return moments
        return np.hstack([moments, gradient[:, : self.first_size] @ self.left_out.T])


@dataclass(frozen=True)
class Format2Rule(Sandwich):
    """`borrowed` holds, by a group's position, its cells' covariance under the controls' noise."""

    borrowed: Mapping[int, Array] | None

    def _thin(self, averages: Averages, rows: Array) -> Array:
        has_cells = averages.weights[rows].sum(axis=1) > 0
        return _borrows(averages.concentration[rows]) & has_cells & (self.borrowed is not None)

    def df(self, averages: Averages, rows: Array) -> Array:
        """A row that borrows its noise has the controls' alone."""
        concentration = np.where(self._thin(averages, rows), 0, averages.concentration[rows])
        return averages.estimates.adjustment(concentration)[1]

    def joint(self, averages: Averages) -> tuple[Array, Array]:
        """A joint test is not capped by the jackknife."""
        support, df = averages.estimates.support, averages.df
        if getattr(support, "jackknifed", None) and averages.n_restrictions > 1:
            uncapped = Support.df(support, averages.concentration)
            df = np.where(_borrows(averages.concentration), df, uncapped)
        return averages.covariance, df

    def covariance(self, averages: Averages, rows: Array) -> Array:
        """Rows × rows."""
        estimates, thin = averages.estimates, self._thin(averages, rows)
        concentration = np.where(thin, 0, averages.concentration[rows])
        gradient, scale = averages.gradient[rows], estimates.adjustment(concentration)[0]
        if averages.fixed:
            gradient, scale, thin = self._fixed(averages, rows, thin)
        if estimates.cov_type == "jackknife":
            refits = estimates.covariance.pieces[0].values
            left = (
                averages.shares[rows] @ refits[:, estimates.first_size :].T * (not averages.fixed)
            )
            spread = jackknife_spread((gradient @ refits.T) / np.where(left > 1e-9, left, 1))
            return self.finished(averages, gradient, spread, np.ones(len(rows)))
        if not thin.any():
            return self.finished(averages, gradient, estimates.sandwich(gradient), scale)
        return self.finished(
            averages, gradient, self._pooled(averages, rows, gradient, thin), scale
        )

    def _fixed(self, averages: Averages, rows: Array, thin: Array) -> tuple[Any, Array, Array]:
        estimates = averages.estimates
        each = estimates.support.each[estimates.size_of]
        own, plain = estimates.adjustment(each)[0], estimates.adjustment(np.zeros(1))[0]
        if self.borrowed is not None:
            lone = np.isnan(own) & np.isfinite(plain)
            thin = thin | (averages.weights[rows] @ lone > 0)
            in_thin_row = averages.weights[rows[thin]].sum(axis=0) > 0
            own = np.where(in_thin_row & _borrows(each) | lone, plain, own)
        return *with_cell_factors(averages, rows, own), thin

    def _pooled(self, averages: Averages, rows: Array, gradient: Any, thin: Array) -> Array:
        """The treated clusters' own variance and the controls' are pooled by degrees of freedom."""
        estimates, support = averages.estimates, averages.estimates.support
        assert self.borrowed is not None
        n_treated = 1 / np.clip(averages.concentration[rows], 1 / _BORROW_BELOW, 1)[:, None]
        n_treated = np.ones_like(n_treated) if averages.fixed else n_treated
        df = n_treated + 1 / support.controls - 2
        own = np.sqrt((n_treated > 1 + 1e-9) * n_treated / df)
        width, size_of = (
            estimates.cells[0].size,
            estimates.size_of.reshape(len(estimates.cells), -1),
        )
        small = _borrows(support.each[size_of]).any(axis=1)
        columns = np.zeros(estimates.width)
        columns[: estimates.cells.size] = np.repeat(small, width)
        columns[estimates.first_size + size_of[small]] = 1
        gradient = sparse.csr_array(gradient)
        on_small_groups = sparse.csr_array(gradient.multiply(thin[:, None]).multiply(columns))
        pieces = [Piece(g * width + np.arange(width), v, True) for g, v in self.borrowed.items()]
        weighted = on_small_groups.multiply(np.sqrt(1 - (n_treated - 1) / df))
        noise = Covariance(estimates.width, tuple(pieces)).of(weighted)
        return estimates.sandwich(gradient, gradient - on_small_groups.multiply(1 - own)) + noise
