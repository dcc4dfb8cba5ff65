"""The interface of a plot: one kind of figure of a result."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import pandas as pd

from panelweave.parts.component import Component
from panelweave.report.canvas import Canvas
from panelweave.report.estimands import EstimandView
from panelweave.report.table_limits import table_or_empty

type AnyResult = Any
"""A `pw.Result`, which lies above this layer. Subclasses annotate it by that name."""


class Plot(Component):
    """A kind of figure, for `result.plot(name)`, `result.plot_data(name)` and the report.

    Its fields are its options. A subclass gives `rows` and `draw`, and `applies` unless it suits
    every result. It reads only the result's public members, so that it also serves a loaded one.

    Attributes
    ----------
    title, caption
        The figure's heading, and a sentence or two under it in the report on how to read it.
    requires
        What a result must have, to finish the refusal "The plot needs ...".
    order
        Its place among the plots, lowest first. The built-in ones run from 10 to 90.
    leads
        Whether it is the default figure when the estimand that it `shows` was asked for first.
        Otherwise the default is the first plot that applies.
    fallback
        Whether the report drops it for an estimand that another plot shows.
    slim
        Whether it is a list that gains nothing from more than a phone's width.

    Examples
    --------
    >>> import panelweave as pw
    >>> class MeanOutcome(pw.Plot):
    ...     '''The mean outcome of all units.'''
    ...     name, title = "mean_outcome", "Mean outcome"
    ...     def rows(self, result):
    ...         return result.table("data").groupby("time", as_index=False)["outcome"].mean()
    ...     def draw(self, result, rows, canvas):
    ...         canvas.axes().plot(rows["time"], rows["outcome"])
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    >>> result = pw.fit(pw.demo_data(), **roles, variance="none")
    >>> result.plot(MeanOutcome()).get_suptitle()
    'Mean outcome'
    """

    kind = "plot"

    title: ClassVar[str] = ""
    caption: ClassVar[str] = ""
    requires: ClassVar[str] = "something that this result lacks"
    order: ClassVar[int] = 100
    leads: ClassVar[bool] = False
    fallback: ClassVar[bool] = False
    slim: ClassVar[bool] = False

    def applies(self, result: AnyResult) -> bool:
        """Whether the result has what this plot needs. It should be quick, and never refit."""
        return True

    @abstractmethod
    def rows(self, result: AnyResult) -> pd.DataFrame:
        """The table behind the figure. Its `attrs["note"]` may tell the title what is left out."""

    @abstractmethod
    def draw(self, result: AnyResult, rows: pd.DataFrame, canvas: Canvas) -> None:
        """Draw the rows on `canvas.axes()` or `canvas.panels(n)`. Labels make up the legend."""

    def overlay(self, results: Mapping[str, AnyResult], canvas: Canvas) -> str:
        """Optional, for `pw.overlay`: draw results by title, and return any note for the title."""
        raise NotImplementedError

    def for_report(self, result: AnyResult) -> Sequence[Self]:
        """This plot once for each figure that the report should have; none to stay out of it."""
        return [self]

    def shows(self, result: AnyResult) -> EstimandView | None:
        """The estimand that this draws, if any. The report puts the figure beside its table."""
        return None

    def heading(self, result: AnyResult) -> str:
        """The title of this result's figure."""
        return self.title or self.name

    @staticmethod
    def table(result: AnyResult, name: str) -> pd.DataFrame:
        """One of the result's tables, or an empty one if it is absent or too large to draw."""
        return table_or_empty(result, name)
