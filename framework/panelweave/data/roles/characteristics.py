"""What describes a unit before treatment: its weight, its baselines and its predictors.

Treatment may move any of these, so none is taken from a period that it could have touched.
"""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, listing
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.data.calendars.timeline import Timeline
from panelweave.data.spec import Predictor
from panelweave.numerics.arrays import Flags, Floats, Index, Names


@attrs.frozen(eq=False)
class UnitColumn:
    """`values` is (N,), or (N, T) if it changes over time. With `categories`, it holds codes."""

    name: str
    values: Floats
    categories: Sequence[str] = ()


@attrs.frozen(eq=False)
class PreTreatment:
    """The first `count` periods of a timeline, in which no unit is treated or anticipates it."""

    units: Names
    timeline: Timeline
    count: int
    notes: list[str]

    @classmethod
    def of(
        cls, units: Names, timeline: Timeline, arms: Index, anticipation: int, notes: list[str]
    ) -> PreTreatment:
        steps = timeline.calendar.steps
        starts = arms.any(axis=0).argmax(axis=1)  # 0 if treated never, or from the outset
        first = steps[starts[starts > 0].min()] - anticipation if starts.any() else np.inf
        return cls(units, timeline, int((steps < first).sum()), notes)

    def weights(self, column: UnitColumn, treated: Flags) -> Floats:
        """(N,): the units' weights."""
        weights = self._per_unit(column, "weight")
        negative = (column.values < 0).reshape(len(weights), -1).any(axis=1)
        if (bad := negative | ~np.isfinite(weights)).any():
            raise PanelweaveError(
                f"weight: it is missing, negative or infinite for {listing(self.units[bad])}. "
                "Give every unit a weight of zero or more."
            )
        if not weights[treated if treated.any() else slice(None)].any():
            raise PanelweaveError("weight: it is zero for every treated unit. Give one a weight.")
        return weights

    def baseline(self, columns: Sequence[UnitColumn]) -> tuple[tuple[str, ...], Floats]:
        """Their names and (N, P). Each category but a column's first gets an indicator."""
        named: dict[str, Floats] = {}
        for column in columns:
            values = self._per_unit(column, "baseline")
            if (blank := np.isnan(values)).any():
                raise PanelweaveError(
                    f"baseline: {column.name!r} has no value for {listing(self.units[blank])}. "
                    "Fill it in, or remove those units."
                )
            if np.ptp(values) == 0:
                raise PanelweaveError(
                    f"baseline: {column.name!r} is the same for every unit, so it is collinear "
                    "with the constant. Leave it out."
                )
            codes = np.unique(values)[1:].astype(int) if column.categories else ()
            indicators = {column.categories[code]: 1.0 * (values == code) for code in codes}
            named |= indicators or {column.name: values}
        names, matrix = tuple(named), np.column_stack(list(named.values()))
        standardised = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
        sizes, directions = np.linalg.eigh(standardised.T @ standardised / len(matrix))
        if sizes[0] < 1e-10:
            involved = [repr(names[at]) for at in np.flatnonzero(abs(directions[:, 0]) > 1e-4)]
            raise PanelweaveError(
                f"baseline: {listing(involved)} are collinear: one follows from the others. "
                "Leave one of them out."
            )
        return names, matrix

    def predictors(
        self, predictors: Sequence[Predictor], layers: Mapping[str, Floats]
    ) -> tuple[tuple[str, ...], Floats]:
        """Their names and (N, P): means over their spans, ignoring gaps. `layers` go by column."""
        means: dict[str, Floats] = {}
        for predictor in predictors:
            columns = self._span_columns(predictor)
            name = f"{predictor.column} ({self._span_text(columns)})"
            if name in means:
                raise PanelweaveError(f"predictors: {name} is listed twice. List it once.")
            means[name] = _row_means(layers[predictor.column][:, columns])
            if (blank := np.isnan(means[name])).any():
                raise PanelweaveError(
                    f"predictors: {name} has no values for {listing(self.units[blank])}. Widen "
                    "its `periods`, or leave out the predictor or those units."
                )
        return tuple(means), np.column_stack(list(means.values()))

    def _span_columns(self, predictor: Predictor) -> Index:
        role, periods = f"predictors: {predictor.column!r}", self.timeline.calendar.labels
        columns: Index = np.arange(max(self.count, 1))
        if predictor.periods is not None:
            columns = self.timeline.between(predictor.periods, role)
        if columns[-1] >= self.count:
            raise PanelweaveError(
                f"{role} over {self._span_text(columns)} reaches into treatment, which can be "
                f"felt from {label_text(periods[self.count])}. End its `periods` before then."
            )
        return columns

    def _span_text(self, columns: Index) -> str:
        ends = self.timeline.calendar.labels[columns[[0, -1]]]
        return " to ".join(dict.fromkeys(map(label_text, ends)))

    def _per_unit(self, column: UnitColumn, role: str) -> Floats:
        """A changing column's mean before treatment, or its last category then."""
        cells = column.values
        if cells.ndim == 1:
            return cells
        early = cells[:, : self.count]
        if column.categories and self.count:
            before = pd.DataFrame(early).ffill(axis=1).to_numpy()[:, -1]
        else:
            before = _row_means(early)
        low, high = np.fmin.reduce(cells, axis=1), np.fmax.reduce(cells, axis=1)
        values = np.where(low == high, low, before)
        if (lacking := np.isnan(values) & ~np.isnan(low)).any():
            raise PanelweaveError(
                f"{role}: {column.name!r} changes over time, and has no value before the first "
                f"treatment for {listing(self.units[lacking])}. Give each unit one value, from a "
                "base period."
            )
        if self.count:
            what = "The `weight`" if role == "weight" else f"The baseline {column.name!r}"
            how = "last value" if column.categories else "mean"
            when = self._span_text(np.arange(self.count))
            when += ", before any treatment starts" if self.count < cells.shape[1] else ""
            text = f"{what} changes within units. Each unit's is its {how} from {when}."
            self.notes.append(Note(f"{role}_changes", text))
        return values


def _row_means(cells: Floats) -> Floats:
    """Means that ignore gaps; NaN for a row with no value."""
    return pd.DataFrame(cells).mean(axis=1).to_numpy(float)
