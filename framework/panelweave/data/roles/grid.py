"""Where each row of a long table falls in the unit-by-period grid."""

from difflib import SequenceMatcher
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.data.calendars.year_pairs import is_year_of
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table
from panelweave.data.values.labels import encode
from panelweave.numerics.arrays import Flags, Floats, Index, Names


class RepeatedCellError(PanelweaveError):
    """Two rows of one unit and period disagree, and no column that was read tells them apart."""


def _shape(units: int, periods: int, spec: DataConfig) -> str:
    across = f"{counted(periods, 'period')} ({spec.time!r})"
    return f"{counted(units, 'unit')} ({spec.unit!r}) by {across}"


def check_size(units: int, periods: int, rows: int, spec: DataConfig) -> None:
    """Refuse a grid that is too large, or almost empty, before it is allocated."""
    cells = units * periods * (2 if spec.simultaneous else 1)
    row_id = units > 1 and periods == rows > 2 * units
    if row_id or (cells > max(100 * rows, 1_000_000) and spec.absent != "zero"):
        zeros = "" if row_id else ' If an absent row means zero, set `absent` to "zero".'
        raise PanelweaveError(
            f"{counted(rows, 'row')} would fill only {rows / cells:.2%} of a panel of "
            f"{_shape(units, periods, spec)}. Is `time` or `unit` a row id, or a timestamp finer "
            f"than the periods? Name a `time` column whose periods the units share.{zeros}"
        )
    check_cells(units, periods, spec)


def check_cells(units: int, periods: int, spec: DataConfig, indicators: int = 0) -> None:
    """Refuse more than `max_cells`. `indicators` are the layers that categories add."""
    layers = len(spec.columns("outcome", "covariates")) + indicators
    layers *= 2 if spec.simultaneous else 1
    if (cells := units * periods * layers) > spec.max_cells:
        raise PanelweaveError(
            f"A panel of {_shape(units, periods, spec)} needs {cells:,} cells, and the limit is "
            f"{spec.max_cells:,}. Check that `time` is not a row id, or raise `max_cells`."
        )


@attrs.define(eq=False)
class Grid:
    """A long table laid over units x periods.

    `cells` holds each row's flat place in the grid, and `filled` counts the cells that have a row.
    `in_order` says that the rows are exactly the cells, so that a column needs only reshaping.
    """

    table: Table
    units: Names
    periods: Names
    cells: Index
    filled: int = attrs.field(init=False)
    in_order: bool = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        cells, self.filled = self.cells, self.shape[0] * self.shape[1]
        self.in_order = len(cells) == self.filled and bool((cells[1:] > cells[:-1]).all())
        if not self.in_order:
            absent = self.absent()
            self.filled -= int(np.count_nonzero(absent))
            if absent.any() and self.units.dtype == object:
                self.table.notes += _split_units(~absent, self.units)

    @classmethod
    def of(cls, table: Table, units: Names, periods: Names, rows: Index, columns: Index) -> Grid:
        """Place the rows by their unit and period codes. `rows` is overwritten."""
        cells = rows if len(units) * len(periods) < 2**31 else rows.astype(np.int64)
        cells *= len(periods)
        cells += columns
        return cls(table, units, periods, cells)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.periods)

    @property
    def repeats(self) -> int:
        """How many rows fall in a cell that another has filled."""
        return len(self.cells) - self.filled

    def during(self, columns: Index) -> tuple[Grid, Index]:
        """The grid of a run of periods, and the units that have a row in it."""
        rows, places = np.divmod(self.cells, len(self.periods))
        inside = (places >= columns[0]) & (places <= columns[-1])
        if not inside.any():
            raise PanelweaveError("periods: the table has no row then. Widen the window.")
        units, rows = np.unique(rows[inside], return_inverse=True)
        table, places = self.table.without(~inside), places[inside] - columns[0]
        return Grid.of(table, self.units[units], self.periods[columns], rows, places), units

    def where(self, row: int) -> str:
        """A row with its unit and period, for a message."""
        unit, period = divmod(int(self.cells[row]), len(self.periods))
        cell = f"unit {label_text(self.units[unit])}, period {label_text(self.periods[period])}"
        return f"{self.table.row(row)} ({cell})"

    def absent(self) -> Flags:
        """(N, T): the cells that have no row."""
        absent = np.ones(self.shape, bool)
        absent.reshape(-1)[self.cells] = False
        return absent

    def means(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        """(N, T): each cell's weighted mean, NaN where no row has both a value and a weight."""
        known, size = ~np.isnan(values), self.shape[0] * self.shape[1]
        shares = np.where(known, weights, 0.0)
        totals = np.bincount(self.cells, shares, size)
        shares /= np.where(totals > 0, totals, 1)[self.cells]
        means = np.bincount(self.cells, np.where(known, values, 0) * shares, size)
        return np.where(totals > 0, means, np.nan).reshape(self.shape)

    def spread(self, values: Any, out: Any, blank: float) -> None:
        """Write a column into `out`, (N, T), with `blank` where there is no row."""
        if self.filled < out.size:
            out.fill(blank)
        out.reshape(-1)[slice(None) if self.in_order else self.cells] = values

    def numbers(
        self, values: Floats, name: str, combine: str | None, spec: DataConfig, out: Floats
    ) -> None:
        """Spread a numeric column, combining the rows of one cell or refusing a clash."""
        self.spread(values, out, np.nan)
        if not self.repeats:
            return
        flat, known = out.reshape(-1), ~np.isnan(values)
        if combine:
            merged = pd.Series(values[known]).groupby(self.cells[known]).agg(combine)
            flat[merged.index.to_numpy()] = merged.to_numpy()
        elif pair := clash(self.cells, values, known, flat):
            raise self.refuse_clash(
                pair,
                spec,
                f"{name!r} has two values for one unit and period: {values[pair[0]]:.15g} in "
                f"{self.table.row(pair[0])} and {values[pair[1]]:.15g} in {self.where(pair[1])}.",
                "Remove one, or set `aggregate` to mean, sum, median, min or max. If they are "
                "measurements under different arms, set `simultaneous`.",
            )

    def refuse_clash(
        self, pair: tuple[int, int], spec: DataConfig, problem: str, advice: str
    ) -> PanelweaveError:
        """The refusal of two rows in one cell. It names any column that tells stacked series apart.

        Such a column has about as many values as a cell has rows, unlike a measurement or an id.
        """
        table, most = self.table, 3 * int(np.bincount(self.cells).max())
        roles = spec.model_copy(update={"where": None}).columns()
        used = {place for name in roles for place in table.matches(name)}
        series = []
        for place, name in enumerate(table.names):
            cells = table.at(place)
            if place in used or not name or len({str(cells.iloc[row]) for row in pair}) < 2:
                continue
            codes, labels = encode(cells.astype(str), table.typed)
            if len(labels) <= min(most, len(codes) / 2) and codes.min() >= 0:
                distinct = len(np.unique(self.cells.astype(np.int64) * len(labels) + codes))
                series.append((-distinct, place, name, labels, labels[codes[pair[0]]]))
        if not series:
            return RepeatedCellError(f"{problem} {advice}")
        _, _, name, labels, first = min(series)
        if is_year_of(name, str(spec.time)):
            advice = f'Give both columns, as `time = ["{name}", "{spec.time}"]`, or keep one year'
        else:
            advice = "If they are parts of one quantity, `aggregate` adds them. Otherwise keep one"
        return PanelweaveError(
            f"{problem} The column {name!r} tells them apart ({listing(labels)}). {advice} with "
            f'`where = {{ "{name}" = "{first}" }}`.'
        )

    def per_unit(self, values: Any, known: Flags, name: str, role: str, blank: float) -> Any:
        """Each unit's one value of a column, `blank` if it has none."""
        out = np.full(len(self.units), blank, values.dtype)
        if pair := clash(self.cells // len(self.periods), values, known, out):
            one, other = (str(self.table.column(name, role).iloc[row]) for row in pair)
            raise PanelweaveError(
                f"{role}: {name!r} must have one value per unit, but is {one} in "
                f"{self.where(pair[0])} and {other} in {self.where(pair[1])}. Use a column that "
                "is constant within each unit, such as its value in a base period."
            )
        return out


def _split_units(seen: Flags, units: Names) -> list[Note]:
    """Warnings of units with like names where one has just the periods that the other lacks."""
    rows = np.flatnonzero(~seen.all(axis=1))[:10_000]
    owners = {seen[row].tobytes(): str(units[row]) for row in rows}
    pairs = {(str(units[row]), owners.get((~seen[row]).tobytes(), "")) for row in rows}
    return [
        Note(
            "unit_split",
            f"The units {one!r} and {other!r} have like names, and each has just the periods "
            "that the other lacks. If they are one unit, spell it one way.",
        )
        for one, other in sorted(pairs)
        if one < other and SequenceMatcher(None, one[:99], other[:99]).ratio() > 0.5
    ][:3]


def clash(slots: Index, values: Any, known: Flags, out: Any) -> tuple[int, int] | None:
    """Write the known values to their slots in `out`. Give two rows that disagree, if any do."""
    keep = slice(None) if known.all() else known
    out[slots[keep]] = values[keep]
    differs = (out[slots] != values) & known
    if not differs.any():
        return None
    rows = ((slots == slots[differs.argmax()]) & known).nonzero()[0]
    return int(rows[0]), int(rows[(values[rows] != values[rows[0]]).argmax()])
