"""The first-stage protocol: the estimator that a user names or passes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..exceptions import InputError, Notice
from ..panel.core import Panel
from ..sample.screening import screen
from .fit import FirstStageFit


class Variants(NamedTuple):
    """A first stage at several values of one setting."""

    setting: str
    stages: Mapping[float, "FirstStage"]
    fitted: float


class FirstStage(ABC):
    """An estimator of the factor space. Pass an instance as ``method=``.

    Attributes
    ----------
    n_factors : int or "auto"
        The number of factors, if it is known in advance. Cohorts with too few pre-treatment
        periods for them are dropped.
    uses_covariates, uses_baseline : bool
        Whether the formula may have covariates, and terms after ``|``. They are refused
        otherwise, so that none is ignored.
    """

    n_factors: int | str = "auto"
    uses_covariates: bool = False
    uses_baseline: bool = False
    #: Whether treated units inform the first stage even under control='never'.
    uses_treated: bool = False
    #: Whether weights that change over time enter the first stage, which `fit_masked` then solves.
    #: Otherwise each unit has its mean weight there.
    weights_cells: bool = False
    #: Whether unit and period effects are part of the method's definition.
    needs_twoway: bool = False

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return type(self).__name__

    def needs_instruments(self, has_baseline: bool) -> bool:
        """Whether each factor takes a variable after ``|``."""
        return False

    def check_design(self, twoway: bool) -> None:  # noqa: B027
        """Refuse fixed effects that the method cannot honour."""

    def fit_masked(self, panel: Panel) -> FirstStageFit:
        """Like `fit`, where units have their own patterns of untreated cells."""
        raise InputError(
            f"{self.name} needs complete units, never-treated controls, a treatment that stays on "
            "and common period effects. For missing='keep', control='notyet', carryover= or "
            "absorb=, use method='qld', 'ridge', 'pca' or 'twfe'."
        )

    def held_out(self) -> "FirstStage":
        """The stage whose fits are `FirstStageFit.held_out`."""
        return self

    def with_penalty_of(self, fit: FirstStageFit) -> "FirstStage":
        """The stage that keeps a fit's learned penalty, if the method has one."""
        return self

    def retimed(self, fit: FirstStageFit, panel: Panel) -> FirstStageFit | None:
        """`fit` for the same units with an earlier start. None if it must be solved again."""
        return None

    def rank_tests(self, panel: Panel) -> Any:
        """The tests of the factor count, if the method has them."""
        return None

    def variants(self, panel: Panel, fit: FirstStageFit) -> "Variants":
        """The stages that show how much this one's tuning matters."""
        raise InputError("sensitivity() applies to method='qld', 'pca' and 'ridge'.")

    @abstractmethod
    def fit(self, panel: Panel) -> FirstStageFit:
        """Estimate the first stage from sums over the panel's blocks."""

    def screen(self, panel: Panel) -> tuple[Panel, list[Notice]]:
        """Leave out redundant covariates and baseline variables, with a warning for each kind."""
        return screen(panel)
