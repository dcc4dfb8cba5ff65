"""What a fit returns: its tables, with every way to show them."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import pandas as pd

from panelweave.report import storage
from panelweave.report.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen(eq=False, repr=False)
class Result(Record):
    """Estimates, warnings and diagnostics, with the resolved config that reproduces them."""

    def summary(self, *, verbose: bool = False) -> str:
        """The answer and whether to trust it, as text. `verbose` adds every diagnostic table."""
        from panelweave.report.summary import summary

        return summary(self, verbose=verbose)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from panelweave.report.page import fragment

        return fragment(self)

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """A matplotlib figure; by default the one that shows the main finding."""
        from panelweave.report.plots import plot

        return plot(self, kind, **options)

    def plot_data(self, kind: str | None = None, **options: Any) -> pd.DataFrame:
        """The table behind a figure."""
        from panelweave.report.plots import plot_data

        return plot_data(self, kind, **options)

    def report(self, path: str | Path) -> Path:
        """Write one self-contained HTML file."""
        from panelweave.report.page import write_report

        return write_report(self, Path(path))

    def save(self, path: str | Path) -> Path:
        """Write versioned JSON that `pw.load` reads back."""
        return storage.save(self, Path(path))


def load(path: str | os.PathLike[str]) -> Result:
    """Open a file from `Result.save` or `--out`, or the output of `--format json`."""
    return storage.restore(path, Result)
