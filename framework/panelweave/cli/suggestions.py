"""A first look at a table whose roles are not known. Its guesses are shown, never acted on."""

from itertools import combinations

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.data.calendars.periods import order_periods
from panelweave.data.layouts.detection import TIME_WORDS, timeliness
from panelweave.data.roles.treatment import truth
from panelweave.data.spec import DataConfig
from panelweave.data.table import Table, fold, name_words
from panelweave.data.values.labels import encode
from panelweave.data.values.numbers import MISSING, looks_numeric
from panelweave.numerics.arrays import Floats, Index, Names

_MOST_KEYS = 60
_NO_MEASURE = {"id", "code", "key", "index", "row", "obs", "unnamed", "weight", "wt"}


@attrs.frozen(eq=False)
class ColumnProfile:
    """What a column holds. `codes` gives each row's place in `texts`, or -1 for a blank."""

    place: int
    name: str
    kind: str
    codes: Index
    texts: Names

    def numbers(self) -> Floats:
        """Each row's value if it is plainly a number or a yes or no; otherwise NaN."""
        cells = list(map(truth, self.texts)) if self.kind == "yes/no" else self.texts
        values = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)
        by_code: Floats = np.append(np.where(np.isfinite(values), values, np.nan), np.nan)
        return by_code[self.codes]

    def varies_within(self, groups: ColumnProfile) -> bool:
        known, seen = self.codes >= 0, np.empty(len(groups.texts) + 1, int)
        seen[groups.codes[known]] = self.codes[known]
        return bool((seen[groups.codes] != self.codes)[known].any())


def describe_columns(table: Table) -> list[ColumnProfile]:
    """Each column's kind: empty, yes/no, numbers, periods or text."""
    columns = []
    for place, name in enumerate(table.names):
        cells = table.at(place).astype(str).str.strip()
        codes, texts = cells.mask(cells.str.lower().isin(MISSING - {"none"})).factorize()
        if not (some := texts[:200].tolist()):
            kind = "empty"
        elif all(truth(cell) is not None for cell in some):
            kind = "yes/no"
        elif sum(map(looks_numeric, some)) > 0.9 * len(some):
            kind = "numbers"
        else:
            kind = "periods" if timeliness(some) == 2 else "text"
        columns.append(ColumnProfile(place, name, kind, codes, np.asarray(texts, object)))
    return columns


def suggested_roles(
    table: Table, columns: list[ColumnProfile], spec: DataConfig
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The roles that the table's structure leaves in no doubt, and candidates for the others."""
    columns = [column for column in columns if column.name and len(column.texts) > 1]
    given = {role: name for role in ("unit", "time") for name in spec.columns(role)}
    places = {role: matches[0] for role, name in given.items() if (matches := table.matches(name))}
    pairs = [
        (unit, time)
        for pair in _identifying(columns)
        for unit, time in (pair, pair[::-1])
        if places.items() <= {("unit", unit.place), ("time", time.place)}
    ]
    ranks = {time: _period_ranks(table, time, spec) for _, time in pairs}
    pairs = [(unit, time) for unit, time in pairs if len(ranks[time])]
    scores = {time: _time_score(time) for time in ranks}
    # The fullest grid wins. Of several names for the same units, one in words reads best.
    pairs.sort(key=lambda pair: (-scores[pair[1]], len(pair[0].texts), pair[0].kind != "text"))
    if not pairs or (pairs[0][::-1] in pairs and scores[pairs[0][0]] == scores[pairs[0][1]]):
        sure = {role: given[role] for role in places}
        return sure, {"unit or time": [column.name for column in pairs[0]]} if pairs else {}
    unit, time = pairs[0]
    return _other_roles(columns, unit, time, np.lexsort((ranks[time], unit.codes)))


def _identifying(columns: list[ColumnProfile]) -> list[tuple[ColumnProfile, ColumnProfile]]:
    """Pairs of columns that repeat far less often than they would by chance."""
    keys = [
        column
        for column in columns
        if len(column.texts) <= 0.75 * len(column.codes) and (column.codes < 0).mean() < 0.05
        if _time_score(column) or not (column.numbers() % 1 > 0).any()
    ]
    pairs = []
    keys.sort(key=lambda column: column.kind == "yes/no")
    for one, other in combinations(keys[:_MOST_KEYS], 2):
        rows = len(one.codes)
        fill = rows / (len(one.texts) * len(other.texts))
        if max(0.02, min(0.75, 20 / rows)) <= fill < 1.1:
            cells = (one.codes * (len(other.texts) + 1) + other.codes)[:50_000]
            if pd.Index(cells).duplicated().mean() <= fill * len(cells) / rows / 20:
                pairs.append((one, other))
    return pairs


def _period_ranks(table: Table, column: ColumnProfile, spec: DataConfig) -> Index:
    """Each row's place in time; empty if the column cannot be read as periods."""
    known = column.codes >= 0
    try:
        codes, labels = encode(cells := table.at(column.place)[known], table.typed)
        ranks, _ = order_periods(labels, spec, [], table.row, cells)
    except PanelweaveError:  # dates may only be waiting for `dayfirst` or `time_order`
        return column.codes if _time_score(column) else column.codes[:0]
    places = np.full(len(known), -1)
    places[known] = ranks[codes]
    return places


def _time_score(column: ColumnProfile) -> int:
    """A name counts for more than values do, as the ids of units may look like years."""
    named = any(map(TIME_WORDS.fullmatch, name_words(column.name)))
    return 2 * named + (timeliness(column.texts.tolist()) == 2)


def _other_roles(
    columns: list[ColumnProfile], unit: ColumnProfile, time: ColumnProfile, order: Index
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """`order` sorts the rows by unit, then period."""
    outcomes, flags, adoptions, absorbing = [], [], [], False
    periods = {fold(text).removesuffix(".0") for text in time.texts}
    for column in (column for column in columns if column not in (unit, time)):
        if not column.varies_within(unit):
            dates = {fold(text).removesuffix(".0") for text in column.texts} - {"0", "inf", "never"}
            if column.kind != "yes/no" and dates <= periods:
                adoptions.append(column.name)
        elif column.kind in ("numbers", "yes/no") and column.varies_within(time):
            values = column.numbers()[order]
            changes = np.diff(values)[np.diff(unit.codes[order]) == 0]
            if column.kind == "yes/no":
                flags.append(column.name)
                absorbing |= not (changes < 0).any()
            elif not (
                _counts_rows(values, changes)
                or _NO_MEASURE.intersection(name_words(column.name)[-1:])
            ):
                outcomes.append(column.name)
    sure = {"unit": unit.name, "time": time.name}
    named = [name for name in outcomes if fold(name) in ("y", "outcome")]
    for role, names in ("outcome", named or outcomes), ("treatment", flags if absorbing else []):
        sure |= {role: names[0]} if len(names) == 1 else {}
    others = {"outcome": outcomes, "treatment": flags, "adoption": adoptions}
    return sure, {role: names for role, names in others.items() if names and role not in sure}


def _counts_rows(values: Floats, changes: Floats) -> bool:
    """Whether a column numbers the rows or the periods, as a row id or an age does."""
    changes = changes[~np.isnan(changes)]
    if np.isnan(values).all() or (values % 1 > 0).any():
        return False
    distinct = len(np.unique(values)) == len(values)
    dense = distinct and np.nanmax(values) - np.nanmin(values) < 3 * len(values)
    moves = pd.Series(changes[changes != 0]).value_counts(normalize=True)
    return bool(dense or (moves.max() > 0.5 and (changes >= 0).all()))
