"""What first stages with an `n_factors` option have in common."""

from abc import abstractmethod

from ..exceptions import IdentificationWarning, InputError, Notice
from ..panel import limits
from ..panel.core import Panel
from ..tools.messages import count
from .base import FirstStage
from .rank import RankTests
from .subspace import Space


class CountedStage(FirstStage):
    """A first stage that takes its factor count from the user or from the data."""

    uses_covariates = uses_baseline = True

    def needs_instruments(self, has_baseline: bool) -> bool:
        """If the formula has any."""
        return has_baseline

    @abstractmethod
    def space(self, panel: Panel) -> Space:
        """The never-treated moments in this method's coordinates."""

    def most_factors(self, panel: Panel) -> int:
        """The most factors that the pre-treatment periods and any instruments allow."""
        most = panel.design.common_pre_periods - panel.design.n_known
        return min(most, len(panel.names.baseline)) if self.space(panel).instrumented else most

    def rank_tests(self, panel: Panel) -> RankTests | None:
        """The tests of the factor count, which need instruments."""
        if not panel.names.baseline:
            return None
        return panel.remember(
            ("rank tests", self.name), lambda: RankTests(panel, self.space(panel))
        )


def check_count(panel: Panel, n_factors: int, instrumented: bool) -> None:
    """Refuse more factors than the instruments or the size limits allow."""
    n_instruments = len(panel.names.baseline)
    if instrumented and n_factors > n_instruments:
        raise InputError(
            f"n_factors={n_factors} needs as many usable instruments after '|', and there "
            f"{'is' if n_instruments == 1 else 'are'} {n_instruments}. At most {n_instruments} can "
            "be fitted; add instruments, or use method='pca' without any."
        )
    limits.check_width(panel.design.n_periods, n_factors, "factors")


def early_cohort_notices(panel: Panel) -> list[Notice]:
    """A warning if the first cohort leaves no pre-treatment period to fit a loading."""
    design = panel.design
    if design.common_pre_periods > design.n_known:
        return []
    roomy = any(design.pre_periods(cohort) > design.n_known for cohort in design.cohorts)
    way_out = (
        "Leave that cohort out of the data, or pass n_factors=1, which drops it."
        if roomy
        else "Add earlier periods."
    )
    message = (
        f"Cohort {panel.names.periods[design.cohorts[0]]} has only "
        f"{count(design.common_pre_periods, 'pre-treatment period')}, so n_factors='auto' could "
        f"consider no factor and the estimates rest on parallel trends. {way_out}"
    )
    return [Notice(IdentificationWarning, message)]
