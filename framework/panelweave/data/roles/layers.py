"""The numeric roles of a long table as unit-by-period arrays: rows combined, absent rows filled."""

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.data.calendars.year_pairs import is_year_of
from panelweave.data.roles.grid import Grid, check_cells
from panelweave.data.spec import DataConfig
from panelweave.data.values.categories import read_categories
from panelweave.data.values.numbers import read_numbers
from panelweave.numerics.arrays import Floats


@attrs.frozen(eq=False)
class LayerReader:
    """Reads columns into (N, T) layers. `row_weights` weigh the rows that share a cell."""

    grid: Grid
    spec: DataConfig
    row_weights: Floats | None

    @classmethod
    def of(cls, grid: Grid, spec: DataConfig) -> LayerReader:
        if spec.row_weight is None:
            return cls(grid, spec, None)
        weights = read_numbers(grid.table, spec.row_weight, "row_weight", spec, grid.where)
        if (negative := weights < 0).any():
            raise PanelweaveError(
                f"row_weight: {spec.row_weight!r} is negative in "
                f"{grid.where(int(negative.argmax()))}. Give every row a weight of zero or more."
            )
        return cls(grid, spec, weights)

    def outcomes(self) -> Floats:
        """(K, N, T), with warnings about the rows that are repeated or absent."""
        grid, names = self.grid, self.spec.columns("outcome")
        if len(names) == 1 and grid.in_order and not grid.table.typed and self.row_weights is None:
            # Parsed just now, so nobody else holds the array and it need not be copied.
            layers = self._numbers(names[0], "outcome").reshape(1, *grid.shape)
        else:
            layers = np.empty((len(names), *grid.shape))
            for name, layer in zip(names, layers, strict=True):
                self._spread(self._numbers(name, "outcome"), name, self.spec.aggregate, layer)
        if grid.repeats:
            grid.table.notes.append(self._repeats_note())
        if grid.filled < layers[0].size:
            self._absent_rows(layers)
        return layers

    def covariates(self) -> tuple[tuple[str, ...], Floats]:
        """Their names and (P, N, T). Each category but a column's first gets an indicator."""
        grid, spec = self.grid, self.spec
        coded = {
            name: read_categories(grid.table, name, "covariate", spec) for name in spec.covariates
        }
        names: list[str] = []
        for name, categories in coded.items():
            names += [name] if categories is None else categories[1][1:]
        check_cells(*grid.shape, spec, len(names) - len(coded))
        layers, combine = np.empty((len(names), *grid.shape)), spec.aggregate and "mean"
        unwritten = iter(layers)
        for name, categories in coded.items():
            if categories is None:
                self._spread(self._numbers(name, "covariate"), name, combine, next(unwritten))
                continue
            codes, levels = categories
            for code in range(1, len(levels)):
                indicator = np.where(np.isnan(codes), np.nan, codes == code)
                self._spread(indicator, levels[code], combine, next(unwritten))
        return tuple(names), layers

    def layer(self, name: str, role: str, combine: str | None) -> Floats:
        """(N, T): one column. With `aggregate`, the rows of a cell are joined by `combine`."""
        layer = np.empty(self.grid.shape)
        self._spread(self._numbers(name, role), name, self.spec.aggregate and combine, layer)
        return layer

    def _numbers(self, name: str, role: str) -> Floats:
        values = read_numbers(self.grid.table, name, role, self.spec, self.grid.where)
        if np.isnan(values[0]) and np.isnan(values).all():
            empty = "empty, or one of `na_values`," if self.spec.na_values else "empty"
            raise PanelweaveError(f"The {role} {name!r} is {empty} in every row. Name another.")
        if (largest := max(np.nanmax(values), -np.nanmin(values))) > 1e150:
            raise PanelweaveError(
                f"The {role} {name!r} reaches {largest:.3g} in "
                f"{self.grid.where(int(np.nanargmax(abs(values))))}, too large to compute with. "
                "Rescale the column, or list the value in `na_values` if it means missing."
            )
        return values

    def _spread(self, values: Floats, name: str, combine: str | None, out: Floats) -> None:
        grid, weights = self.grid, self.row_weights
        if weights is None or combine == "sum":
            grid.numbers(values, name, combine, self.spec, out)
            return
        if (blank := np.isnan(weights) & ~np.isnan(values)).any():
            raise PanelweaveError(
                f"row_weight: it is blank in {grid.where(int(blank.argmax()))}, which has a value "
                f"of {name!r}. Give every row a weight, with 0 to leave it out."
            )
        out[:] = grid.means(values, weights)
        if np.isnan(out).all():
            raise PanelweaveError(f"row_weight: it is zero in every row with a value of {name!r}.")
        if (lost := np.isnan(out.reshape(-1)[grid.cells]) & ~np.isnan(values)).any():
            text = (
                f"{name!r} is missing in {counted(len(np.unique(grid.cells[lost])), 'cell')} whose "
                f"rows all have a `row_weight` of zero, first {grid.where(int(lost.argmax()))}."
            )
            grid.table.notes.append(Note("zero_row_weights", text))

    def _repeats_note(self) -> Note:
        spec = self.spec
        text = f"{counted(self.grid.repeats, 'row')} repeated a unit and period; the rows were "
        if not spec.aggregate:
            return Note("rows_repeated", f"{text}counted once, as they agree.")
        text += f"combined by {spec.aggregate}"
        text += "." if spec.row_weight is None else f", weighted by {spec.row_weight!r}."
        table = self.grid.table
        for place, name in enumerate(table.names):
            if is_year_of(name, str(spec.time)) and " and " not in str(spec.time):
                mixed = table.at(place).groupby(self.grid.cells).nunique().max() > 1
                text += f" That pools different years: add {name!r} to `time`." if mixed else ""
        return Note("rows_combined", text)

    def _absent_rows(self, outcomes: Floats) -> None:
        size, absent, notes = outcomes[0].size, self.spec.absent, self.grid.table.notes
        count = size - self.grid.filled
        cells = f"{counted(count, 'cell')} ({count / size:.0%})"
        if absent == "zero":
            outcomes[:, self.grid.absent()] = 0
            text = f"The outcome is read as zero in {cells} with no row."
            text += " The covariates are missing there." if self.spec.covariates else ""
            notes.append(Note("absent_as_zero", text))
        elif absent is None and count >= max(5, 0.02 * size) and _lacks_zeros(outcomes[0]):
            text = (
                f"{cells} have no row, and the outcome is never zero. If rows were left out where "
                'it was zero, set `absent` to "zero": treating them as holes can give a false '
                'effect. If they are unknown, set `absent` to "missing".'
            )
            notes.append(Note("absent_may_be_zero", text))


def _lacks_zeros(layer: Floats) -> bool:
    """Whether the values are positive counts, or amounts of money that come close to zero."""
    values = layer[~np.isnan(layer)]
    if not len(values) or values.min() <= 0:
        return False
    if (values == values.round()).all():
        return True
    return bool(values.min() < np.median(values) / 5 and np.allclose(values, values.round(2), 0))
