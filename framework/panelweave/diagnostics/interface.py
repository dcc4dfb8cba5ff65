"""The Diagnostic interface: one check of a fit, or one further analysis of it."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, get_args

import attrs
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.diagnostics.refits import Refitter
from panelweave.parts.component import Component
from panelweave.resampling.fit import Fit
from panelweave.tables.fitted import stacked

Verdict = Literal["ok", "caution", "unclear", "not run"]
Occasion = Literal["fit", "summary", "report", "request"]


@attrs.frozen
class Caption:
    """How a table is presented in the summary and the report.

    Parameters
    ----------
    title, text
        The heading, and a sentence or two on how to read the table.
    fitted_scale
        The numbers are on the scale that was fitted. Under a transform, the title says so.
    rows
        The name of a true/false column. Only the rows in which it is true are shown.
    hidden
        The table serves programs and plots, and is not shown as a table.
    """

    title: str
    text: str = ""
    fitted_scale: bool = False
    rows: str | None = None
    hidden: bool = False


def _frames(tables: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    return {
        str(name): rows.copy() if isinstance(rows, pd.DataFrame) else stacked([rows])
        for name, rows in tables.items()
    }


def _notes(warnings: Any) -> tuple[Note, ...]:
    return tuple(map(Note.of, [warnings] if isinstance(warnings, str) else warnings))


@attrs.frozen(eq=False)
class Diagnosis:
    """What a diagnostic found.

    Parameters
    ----------
    verdict
        "ok", "caution", or "unclear" if the number settles nothing. With None there is no row
        in `Result.trust`.
    value
        The number behind the verdict.
    detail
        A sentence or two for a reader: what was seen and, after a caution, what to do.
    tables
        By name, DataFrames or mappings of columns. The first is the main one, `table`.
    notes
        Warnings. They join the result's if the diagnostic's `runs` is "fit".
    headline
        One short sentence to print next to the estimate, if this changes how to read it.

    Examples
    --------
    >>> Diagnosis("ok", 0.2, "All is well.", {"gaps": {"gap": [0.1, 0.2]}}).table.shape
    (2, 1)
    """

    verdict: Verdict | None = attrs.field(
        default=None, validator=attrs.validators.in_((*get_args(Verdict), None))
    )
    value: float = attrs.field(default=float("nan"), converter=float)
    detail: str = attrs.field(default="", converter=str)
    tables: dict[str, pd.DataFrame] = attrs.field(factory=dict, converter=_frames)
    notes: tuple[Note, ...] = attrs.field(default=(), converter=_notes)
    headline: str = attrs.field(default="", converter=str)

    @property
    def table(self) -> pd.DataFrame:
        """The first of the tables; empty if there is none."""
        return next(iter(self.tables.values()), pd.DataFrame())


class Diagnostic(Component):
    """Checks a fit, or analyses it further.

    Every registered diagnostic that `applies` runs without being asked for, on the occasion that
    `runs` names and on every later one:

    - "fit": when the warnings are first read, which its notes join. It has to be cheap.
    - "summary": when the result is first printed, or `trust()` is called.
    - "report": for the report and the saved file.
    - "request": only through `Result.diagnose`, or if the config's `diagnostics` names it.

    `title` heads its verdict and `order` places it among the others. `captions` present its
    tables, and any of the method's that its verdict sums up. In the result, a table with no
    caption, or whose name is taken, is called `<diagnostic>_<table>`. Naming a diagnostic that is
    `thorough` in the config makes all the checks run, however slow they are.

    Examples
    --------
    >>> class FewDonors(Diagnostic):
    ...     name, title = "few_donors", "Enough donors"
    ...     least: int = 10
    ...
    ...     def diagnose(self, fit, refits):
    ...         count = len(fit.panel.pattern.controls)
    ...         verdict = "caution" if count < self.least else "ok"
    ...         return Diagnosis(verdict, count, f"There are {count} donors.")
    """

    kind: ClassVar[str] = "diagnostic"
    title: ClassVar[str] = ""
    runs: ClassVar[Occasion] = "summary"
    captions: ClassVar[Mapping[str, Caption]] = {}
    order: ClassVar[int] = 100
    thorough: ClassVar[bool] = False

    @abstractmethod
    def diagnose(self, fit: Fit, refits: Refitter) -> Diagnosis:
        """Look at the fit, with any refits. Raise a `PanelweaveError` to say why it cannot run."""

    def applies(self, fit: Fit) -> bool:
        """Whether to run unasked. By default, where treated units' outcomes were estimated."""
        return fit.request.effects or (fit.request.arms and len(fit.panel.pattern.treated) > 0)

    def __call__(self, refits: Refitter) -> Diagnosis:
        """Check the declared needs, diagnose, and check the answer."""
        for trait, phrase in self.needs.items():
            if trait not in refits.fit.method.traits():
                method = refits.method.name
                raise PanelweaveError(f"{self.name!r} needs {phrase}, which {method!r} lacks here.")
        diagnosis = self.diagnose(refits.fit, refits)
        if not isinstance(diagnosis, Diagnosis):
            raise self.fault("something other than a Diagnosis")
        return diagnosis
