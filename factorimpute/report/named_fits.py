"""Several fits under their names."""

from typing import Any

from .comparison import Comparison, compare


class NamedFits(dict[str, Any]):
    """A mapping from names to results, which `compare` takes."""

    #: For the names that a table must spell out.
    headings: dict[str, str] = {}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def summary(self, **options: Any) -> Comparison:
        """The overall effects side by side.

        Parameters
        ----------
        **options
            As in `compare`.
        """
        options.setdefault("kind", "overall")
        return compare(self, **options)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Overlay the event studies, and return the matplotlib axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        **options
            As in `compare`.
        """
        return compare(self, **options).plot(ax)
