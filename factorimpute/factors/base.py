"""The first-stage protocol: the estimator that a user names or passes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..exceptions import InputError
from ..panel.core import Panel
from .fit import FirstStageFit


class Variants(NamedTuple):
    """A first stage at several values of one setting."""

    setting: str
    stages: Mapping[float, "FirstStage"]
    fitted: float


class Departure(NamedTuple):
    """What follows a method's name in its label, and the note that explains that."""

    suffix: str = ""
    note: str = ""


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
    #: Whether treated units inform the first stage even under control='never'. It is then masked.
    uses_treated: bool = False
    #: Whether weights that change over time enter the first stage. Otherwise each unit has its
    #: mean weight there.
    weights_cells: bool = False
    #: Whether unit and period effects are part of the method's definition.
    needs_twoway: bool = False
    #: Whether the controls' averages are its factors, and so take the place of period effects.
    averages_controls: bool = False
    #: Whether it learns how noise repeats. Otherwise each unit has an effect for each season.
    learns_seasons: bool = False
    #: Whether the fit chooses its controls, its effects and its season where a call does not.
    adapts: bool = False
    #: Whether each variable after ``|`` gets a slope in every period.
    fits_period_slopes: bool = False
    #: If it fits no more of those slopes than the controls support, the controls that each takes.
    controls_per_slope: int = 0
    #: Whether the method is known as one without such variables, as placebo studies then fit it.
    usually_without_baseline: bool = False
    #: Whether it allows treatment to move the covariates, and uses the controls' outcomes at all.
    imputes_covariates: bool = False
    uses_control_outcomes: bool = True
    #: Its name in tables of several fits. Only the package's own stages have one. They do without
    #: variables after ``|``, and the derivatives of their moments give the controls' weights.
    short_name: str = ""

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return type(self).__name__

    def departure(self, panel: Panel) -> Departure:
        """How on this sample it departs from the estimator that has its name, if it does."""
        return Departure()

    def needs_instruments(self, has_baseline: bool) -> bool:
        """Whether each factor takes a variable after ``|``."""
        return False

    def check_design(self, twoway: bool) -> None:
        """Refuse fixed effects that the method cannot honour."""
        if self.needs_twoway and not twoway:
            raise InputError(
                f"{self.name} has unit and period effects by definition. Leave out effects='none'. "
                "For observed factors without them, use n_factors=0 with the default method."
            )

    @property
    def takes_gaps(self) -> bool:
        """Whether it has a `fit_masked`."""
        return type(self).fit_masked is not FirstStage.fit_masked

    @property
    def refused_with_gaps(self) -> dict[str, str]:
        """The options that it was given, and that its `fit_masked` refuses."""
        return {}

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
        """Estimate the first stage from sums over the panel's blocks.

        Parameters
        ----------
        panel : Panel
            The sample.
        """
