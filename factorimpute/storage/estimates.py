"""Estimates as plain values, in format 2, and their migration from format 1."""

from typing import Any

import numpy as np

from ..inference.estimates import Estimates, Link
from ..inference.small_sample import Support, is_thin
from ..panel.covariance import Covariance, Piece
from .archive import as_dict


def pack(estimates: Estimates) -> dict[str, Any]:
    """Everything that is otherwise worked out on demand is worked out now."""
    link, borrowed, support = estimates.link, estimates.borrowed, estimates.support
    groups = range(len(estimates.cells))
    thin = is_thin(support.each[estimates.size_of]).reshape(len(groups), -1)
    return as_dict(estimates) | {
        "covariance": _pack(estimates.covariance),
        "allowance": _pack(estimates.allowance),
        "link": link and link._replace(slopes=np.vstack([estimates.slope(g) for g in groups])),
        "support": as_dict(support) | {"overlap": _pack(support.overlap)},
        "borrowed": borrowed and {g: borrowed(g) for g in groups if thin[g].any()},
    }


def unpack(content: dict[str, Any], version: int) -> Estimates:
    """The inverse of `pack`."""
    content = _from_format_1(content) if version == 1 else content
    link, borrowed, support = content["link"], content["borrowed"], content["support"]
    parts = {
        "covariance": _unpack(content["covariance"]),
        "allowance": _unpack(content["allowance"]),
        "link": link and Link(*link),
        "support": Support(**support | {"overlap": _unpack(support["overlap"])}),
        "borrowed": None if borrowed is None else borrowed.__getitem__,
    }
    return Estimates(**content | parts)


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held dense matrices, with NaN for what had no standard error."""
    covariance, support, weights = content["covariance"], content["support"], content["weights"]
    overlap = _pack(Covariance.whole(support["overlap"], is_gram=True))
    return content | {
        "covariance": _pack(Covariance.whole(np.nan_to_num(covariance), is_gram=True)),
        "unknown": np.flatnonzero(np.isnan(np.diag(covariance))),
        "support": support | {"overlap": overlap, "n_groups": len(weights)},
        "cell_weights": np.repeat(weights[:, None], content["cells"].shape[2], axis=1),
        **dict.fromkeys(["link", "allowance", "borrowed"]),
    }


def _pack(covariance: Covariance | None) -> Any:
    return covariance and (covariance.size, list(covariance.pieces))


def _unpack(packed: Any) -> Any:
    return packed and Covariance(packed[0], tuple(Piece(*piece) for piece in packed[1]))
