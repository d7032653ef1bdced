"""Estimates as plain values, and their migration from earlier formats."""

from typing import Any

import numpy as np

from ..inference.estimates import Estimates, Jackknife, Link, Sandwich, Support
from ..inference.thin.rule import ThinRule
from ..panel.covariance import Covariance, Piece
from .archive import as_dict
from .format2 import Format2Estimates, Format2Rule, Format2Support

_RULES = {"sandwich": Sandwich, "jackknife": Jackknife, "thin": ThinRule, "format 2": Format2Rule}


def pack(estimates: Estimates) -> dict[str, Any]:
    """The thin-sample rule is stored by name, since it is a function of the stored sample."""
    link, rule, support = estimates.link, estimates.rule, estimates.support
    groups = range(len(estimates.cells))
    content = as_dict(estimates) | {
        "covariance": _pack(estimates.covariance),
        "allowance": _pack(estimates.allowance),
        "unspanned": _pack(estimates.unspanned),
        "composition": _pack(estimates.composition),
        "link": link and link._replace(slopes=np.vstack([estimates.slope(g) for g in groups])),
        "support": as_dict(support) | {"overlap": _pack(support.overlap)},
        "rule": next(name for name, kind in _RULES.items() if type(rule) is kind),
    }
    del content["second_stage"], content["origins"]
    if isinstance(rule, Format2Rule):
        return content | as_dict(rule)
    content.pop("left_out", None)  # A fit from format 2 has no use for it once it is resampled.
    return content


def unpack(content: dict[str, Any], version: int, thin_rule: ThinRule) -> Estimates:
    """The inverse of `pack`."""
    if version < 3:
        content = _from_format_1(content) if version == 1 else _from_format_2(content)
    content, link, rule = dict(content), content["link"], content["rule"]
    support = content["support"] | {"overlap": _unpack(content["support"]["overlap"])}
    content |= {
        "covariance": _unpack(content["covariance"]),
        "allowance": _unpack(content["allowance"]),
        "unspanned": _unpack(content.get("unspanned")),
        "composition": _unpack(content.get("composition")),
        "link": link and Link(*link),
    }
    if rule == "format 2":
        rule = Format2Rule(content.pop("borrowed"))
        content |= {"rule": rule, "support": Format2Support(**support)}
        return Format2Estimates(**content)
    rule = thin_rule if rule == "thin" else _RULES[rule]()
    content |= {"rule": rule, "support": Support(**support)}
    return Estimates(**content)


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held dense matrices, with NaN for what had no standard error."""
    covariance, support, weights = content["covariance"], content["support"], content["weights"]
    overlap = _pack(Covariance.whole(support["overlap"], is_gram=True))
    return content | {
        "covariance": _pack(Covariance.whole(np.nan_to_num(covariance), is_gram=True)),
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


def _pack(covariance: Covariance | None) -> Any:
    return covariance and (covariance.size, list(covariance.pieces))


def _unpack(packed: Any) -> Any:
    return packed and Covariance(packed[0], tuple(Piece(*piece) for piece in packed[1]))
