"""The report of a bootstrap."""

from dataclasses import dataclass, field

from ..exceptions import InferenceWarning, Notice


@dataclass(frozen=True)
class Bootstrap:
    """How a bootstrap was run, and how its draws went.

    Attributes
    ----------
    kind : str
        "nonparametric", "multiplier" or "jackknife".
    draws, seed : int
        As requested.
    reselect : bool
        Whether each draw chose its own factor count.
    failures : dict
        The number of failed draws for each cause.
    factor_counts : dict
        The number of draws with each factor count.
    """

    kind: str
    draws: int
    seed: int
    reselect: bool
    failures: dict[str, int] = field(default_factory=dict)
    factor_counts: dict[int, int] = field(default_factory=dict)

    @property
    def n_failed(self) -> int:
        """The number of draws that could not be fitted."""
        return sum(self.failures.values())

    def note(self) -> str:
        """One sentence for a summary."""
        if self.kind == "jackknife":
            return (
                f"Standard errors: jackknife, leaving out each of {self.draws:,} clusters in turn."
            )
        counts = ", ".join(f"{p} in {n}" for p, n in self.factor_counts.items())
        chosen = f" Factor counts chosen: {counts}." if self.reselect else ""
        return (
            f"Standard errors: {self.kind} bootstrap, {self.draws} draws, seed {self.seed}.{chosen}"
        )

    def notices(self) -> list[Notice]:
        """A warning if any draw failed."""
        if not self.failures:
            return []
        message = f"{self.n_failed} of {self.draws} bootstrap draws failed and were left out."
        cause = max(self.failures, key=self.failures.__getitem__)
        advice = f"They failed most often with: {cause} See res.bootstrap_report."
        return [Notice(InferenceWarning, "draws failed", message, advice)]
