"""Picking the estimand, the panels and the rows that a plot shows."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from panelweave import PanelweaveError, Plot, Result
from panelweave.toolkit import EstimandView, Flags, label_text, suggest


def laid_out(result: Result, wanted: str) -> list[EstimandView]:
    """The result's estimands of one layout, in the order asked."""
    return [estimand for estimand in EstimandView.all(result) if estimand.layout == wanted]


def one_of(estimands: Sequence[EstimandView], of: str | None) -> EstimandView:
    """The first of these estimands with that `of`; without one, an effect before a level."""
    if not (matching := [estimand for estimand in estimands if of in (None, estimand.of)]):
        hint = suggest(of, (estimand.of for estimand in estimands))
        raise PanelweaveError(f"This result has no {estimands[0].name!r} with `of` {of!r}. {hint}")
    return min(matching, key=lambda estimand: estimand.is_level)


class PanelledPlot(Plot):
    """A plot with up to `most` panels, unless one of the options in `pickers` names them."""

    pickers: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="after")
    def _one_way_to_pick(self) -> Self:
        given = [key for key in self.pickers if getattr(self, key) is not None]
        if given and "most" in self.model_fields_set:
            raise ValueError(f"`most` has no effect together with `{given[0]}`. Give one.")
        if len(given) > 1:
            raise ValueError(f"Give `{given[0]}` or `{given[1]}`, not both.")
        return self


def can_diagnose(result: Result, table: str) -> bool:
    """Whether a result holds a table of refits, or has what it takes to run them."""
    spare = result.about["units"] - result.about["treated"]
    if result.can_refit:
        return spare > 1 and not Plot.table(result, "paths").empty
    return not Plot.table(result, table).empty


def diagnostic_table(result: Result, diagnostic: str, table: str, **options: Any) -> pd.DataFrame:
    """A diagnostic's table: the one that the result holds, unless it has none or options differ."""
    given = {key: value for key, value in options.items() if value is not None}
    if not given and len(rows := Plot.table(result, table)):
        return rows
    return result.diagnose(diagnostic, **given).tables[table].copy()


def rows_labelled(column: pd.Series[Any], wanted: Sequence[Any], what: str) -> Flags:
    """Mark the rows whose label is one of those that the user asked for."""
    codes, labels = column.factorize()
    places = {label_text(label): place for place, label in enumerate(labels)}
    for label in map(label_text, wanted):
        if label not in places:
            raise PanelweaveError(f"This plot has no {what} {label!r}. {suggest(label, places)}")
    return np.isin(codes, [places[label_text(label)] for label in wanted])


def with_note(rows: pd.DataFrame, *notes: str) -> pd.DataFrame:
    """The rows, renumbered, with what the title should add."""
    rows = rows.reset_index(drop=True)
    rows.attrs["note"] = "; ".join(filter(None, notes))
    return rows
