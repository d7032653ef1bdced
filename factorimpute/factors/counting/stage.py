"""What first stages with an `n_factors` option have in common."""

from abc import abstractmethod
from dataclasses import replace

from ...exceptions import IdentificationWarning, InputError, Notice
from ...panel import limits
from ...panel.core import Panel
from ...tools.messages import count, text
from ..base import FirstStage, Variants
from ..complete.subspace import Space
from ..fit import FirstStageFit
from ..masked.projection import ProjectionFit
from .masked_rank import MaskedRankTests, most_factors
from .rank import RankTests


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
        design, n_instruments = panel.design, len(panel.names.baseline)
        most = most_factors(panel) if design.masked else design.common_pre_periods - design.n_known
        return min(most, n_instruments) if self.needs_instruments(bool(n_instruments)) else most

    def variants(self, panel: Panel, fit: FirstStageFit) -> Variants:
        """Each factor count that the sample allows, up to 8."""
        fitted = fit.description.choices["n_factors"]
        counts = range(max(min(self.most_factors(panel), 8), fitted) + 1)
        return Variants("n_factors", {p: replace(self, n_factors=p) for p in counts}, fitted)  # type: ignore[type-var]

    def retimed(self, fit: FirstStageFit, panel: Panel) -> FirstStageFit | None:
        """A masked fit on the never-treated has seen no other unit's cells."""
        if not isinstance(fit, ProjectionFit) or panel.design.pooled:
            return None
        return ProjectionFit(replace(fit.controls, design=panel.design), fit.state)

    def rank_tests(self, panel: Panel) -> RankTests | None:
        """The tests of the factor count, which need instruments."""
        if not panel.names.baseline:
            return None
        if panel.design.masked:
            return panel.remember("masked rank tests", lambda: MaskedRankTests(panel))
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


def early_cohort_notices(panel: Panel, lacks_instruments: bool = False) -> list[Notice]:
    """A warning if the first cohort leaves no pre-treatment period to fit a loading."""
    design = panel.design
    no_factor = (
        "the automatic count could consider no factor and the estimates rest on parallel trends"
    )
    if design.masked:
        cause = "Most treated units have too few untreated periods, or some period too few controls"
        notice = Notice(IdentificationWarning, "count limited", f"{cause}, so {no_factor}.")
        return [] if most_factors(panel) else [notice]
    if design.common_pre_periods > design.n_known:
        return []
    roomy = any(design.pre_periods(cohort) > design.n_known for cohort in design.cohorts)
    if not roomy:
        way_out = "Add earlier periods."
    elif lacks_instruments:
        way_out = "This method also needs instruments. Pass method='ridge', which needs none."
    else:
        way_out = f"Leave that cohort out with min_pre={design.n_known + 1}, or pass n_factors=1."
    message = (
        f"Cohort {text(panel.names.periods[design.cohorts[0]])} has only "
        f"{count(design.common_pre_periods, 'pre-treatment period')}, so {no_factor}."
    )
    return [Notice(IdentificationWarning, "count limited", message, way_out)]
