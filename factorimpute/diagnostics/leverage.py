"""A warning for slopes that rest on a few units with extreme values of a term."""

import numpy as np
import pandas as pd

from ..exceptions import InferenceWarning, Notice
from ..inference.estimates import Jackknife, is_few
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.core import Panel
from ..tools.linalg import Array
from ..tools.messages import quoted

#: The overall effect's effective units over a slope's are the term's kurtosis: 1.8 if it is
#: uniform, and 3 if it is normal. From this on, its tails are heavy.
_HEAVY_TAILS = 5


def leverage_notices(
    fitted: Fitted, panel: Panel, names: pd.Index, concentration: Array
) -> list[Notice]:
    """`panel` holds the terms, and `concentration` is one over each one's effective clusters.

    The line passes close to the extreme units, so their residuals cannot show how far their own
    effects lie from others'. The rule for thin samples adds only the noise of untreated outcomes.
    """
    overall = fitted.overall.concentration[0]
    skewed = is_few(concentration) & (concentration > _HEAVY_TAILS * overall)
    if isinstance(fitted.estimates.rule, Jackknife):  # Its refits leave the extreme units out.
        return []
    if not skewed.any() or not (skewed := skewed & (panel.sum(_not_dummies) > 0)).any():
        return []
    noun = "units" if panel.names.cluster is None else "clusters"
    finding = (
        f"A few extreme values carry the slope on {quoted(names[skewed])}, which rests on as few "
        f"as {1 / concentration[skewed].max():.1f} effective treated {noun}, against "
        f"{1 / overall:.0f} for the overall effect. Its interval concerns those {noun}' own "
        "effects, and is too short for a population in which effects differ."
    )
    advice = "Use a logarithm or bins of the term, or call project() on res.jackknife()."
    return [Notice(InferenceWarning, "skewed term", finding, advice)]


def _not_dummies(block: Block) -> Array | None:
    """For each term, the number of cells in which it is neither 0 nor 1."""
    return (
        None if block.terms is None else np.isin(block.terms, (0, 1), invert=True).sum(axis=(0, 1))
    )
